#!/bin/sh
# Installs or upgrades cu-receiver as a service on Debian. Safe to run again.
set -eu
umask 022

usage() {
    cat <<END
Usage: deploy/install.sh --radio pluto|b210 [--root DIR] [--python PATH]

  --radio   Chooses the packages, and the config of a first install.
  --root    Put every file under DIR, and leave this machine's packages and services alone.
  --python  The interpreter for the venv. SoapySDR needs the default, /usr/bin/python3.
END
}

die() {
    printf 'error: %s\n' "$1" >&2
    exit 2
}

install_packages() {
    if [ -n "$root" ]; then
        echo "The system under $root needs these packages: $packages"
        return
    fi
    apt-get update
    # With recommends every SoapySDR module would arrive, and some of those scan the network.
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends $packages
}

install_program() {
    home=$root/opt/cu-receiver
    # pip builds where the source is, and must not leave root's files in the checkout.
    copy=$(mktemp -d)
    trap 'rm -rf "$copy"' EXIT
    cp -R "$checkout/pyproject.toml" "$checkout/README.md" "$checkout/cu_receiver" "$copy"
    mkdir -p "$home" "$root/usr/local/bin"
    "$python" -m venv "$home/venv"
    "$home/venv/bin/python" -m pip install --quiet --constraint "$checkout/constraints.txt" "$copy$extras"
    # pip's own script names its interpreter by a path that would include --root.
    cat >"$home/cu-receiver" <<'END'
#!/bin/sh
bin=$(dirname "$(readlink -f "$0")")/venv/bin
exec "$bin/python" "$bin/cu-receiver" "$@"
END
    chmod 755 "$home/cu-receiver"
    ln -sfr "$home/cu-receiver" "$root/usr/local/bin/cu-receiver"
}

install_files() {
    put systemd/cu-receiver.service /etc/systemd/system/cu-receiver.service
    put systemd/cu-receiver.sysusers /etc/sysusers.d/cu-receiver.conf
    put deploy/60-cu-receiver.rules /etc/udev/rules.d/60-cu-receiver.rules
    put "deploy/$radio.toml" "$config.example"
    if [ -e "$root$config" ] || [ -L "$root$config" ]; then
        echo "Kept $root$config. This release's example is beside it."
    else
        put "deploy/$radio.toml" "$config"
    fi
}

put() {
    install -D -m 644 "$checkout/$1" "$root$2"
}

activate() {
    systemd-sysusers cu-receiver.conf
    systemctl enable cu-receiver.service
    # In a chroot, nothing is running that could be told.
    if [ -d /run/systemd/system ]; then
        udevadm control --reload
        udevadm trigger --subsystem-match=usb
        systemctl daemon-reload
        systemctl try-restart cu-receiver.service
    fi
}

checkout=$(dirname "$(dirname "$(readlink -f "$0")")")
config=/etc/cu-receiver/config.toml
radio='' root='' python=/usr/bin/python3
while [ $# -gt 0 ]; do
    case $1 in
    -h | --help) usage && exit 0 ;;
    --radio=* | --root=* | --python=*) option=${1%%=*} value=${1#*=} && shift ;;
    --radio | --root | --python) option=$1 value=${2-} && shift $(($# > 1 ? 2 : 1)) ;;
    *) die "unknown option $1; see --help" ;;
    esac
    [ -n "$value" ] || die "$option needs a value"
    case $option in
    --radio) radio=$value ;;
    --root) root=$(realpath -m -- "$value") && root=${root%/} ;;
    --python) python=$value ;;
    esac
done

case $radio in
pluto) packages='libiio0' extras='[pluto]' ;;
b210) packages='python3-soapysdr soapysdr-module-uhd uhd-host' extras='' ;;
*) die "name the radio: --radio pluto or --radio b210" ;;
esac
packages="python3-venv systemd udev $packages"
[ -n "$root" ] || [ "$(id -u)" = 0 ] || die "run this with sudo, or give --root DIR"

install_packages
install_program
install_files
[ -n "$root" ] || activate

echo "Installed. Next:"
[ "$radio" != b210 ] || echo "  sudo uhd_images_downloader -t b2xx    # the B210's firmware, once"
echo "  sudoedit $config"
echo "  sudo systemctl start cu-receiver"
