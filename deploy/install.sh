#!/bin/sh
# Installs, upgrades or removes cu-receiver as a service on Debian. Safe to run again.
#
# Each release has a venv of its own, and /opt/cu-receiver/venv is a link to the one in use. A new
# one is built, checked and compiled while the old one runs. If any step fails, the old one stays.
set -eu
umask 022

usage() {
    cat <<END
Usage: deploy/install.sh --radio pluto|b210 [--root DIR] [--python PATH]
       deploy/install.sh --uninstall [--root DIR]

  --radio      Chooses the packages, and the config of a first install.
  --root       Put every file under DIR, and leave this machine's packages and services alone.
  --python     The interpreter for the venv. SoapySDR needs the default, /usr/bin/python3.
  --uninstall  Remove the program and its units. The config, the key and received files stay.
END
}

die() {
    printf 'error: %s\n' "$1" >&2
    exit 2
}

# Not under --root, nor in a chroot.
systemd_runs() {
    [ -z "$root" ] && [ -d /run/systemd/system ]
}

as_service() {
    setpriv --reuid cu-receiver --regid cu-receiver --init-groups "$@"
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

# A release is named for all that goes into it, so that installing the same one again builds nothing.
build_release() {
    # pip builds where the source is, and must not leave root's files in the checkout.
    mkdir "$scratch/source"
    tar -C "$checkout" --exclude __pycache__ -c pyproject.toml constraints.txt README.md cu_receiver |
        tar -C "$scratch/source" -x
    name=$({
        cd "$scratch/source" && find . -type f -exec sha256sum {} + | LC_ALL=C sort
        echo "$extras" "$python" && "$python" --version
    } | sha256sum | cut -c 1-12)
    release=$home/releases/$name
    [ ! -e "$release/complete" ] || return 0
    rm -rf "$release"
    built=$release
    mkdir -p "$home/releases"
    "$python" -m venv "$release"
    "$release/bin/python" -m pip install --quiet --constraint "$checkout/constraints.txt" \
        "$scratch/source[$extras]"
    touch "$release/complete"
}

check_release() {
    "$release/bin/python" -I -c 'import cu_receiver.daemon.service, cu_receiver.link.receiver'
    [ -e "$home/venv" ] && [ -e "$root$config" ] || return 0
    "$release/bin/python" -I - "$root$config" <<'END'
import pathlib, sys
from cu_receiver import InputError, config
try:
    config.load_config(pathlib.Path(sys.argv[1]))
except InputError as error:
    sys.exit(f"error: {error}")
END
}

compile_kernels() {
    systemd-sysusers "$checkout/systemd/cu-receiver.sysusers"
    # systemd would make these only at the first start, and `doctor` comes before that.
    [ -d "$state" ] || install -d -o cu-receiver -g cu-receiver -m 750 "$state"
    [ -d "$cache" ] || install -d -o cu-receiver -g cu-receiver "$cache"
    echo "Compiling the kernels for this machine. A small board takes several minutes."
    as_service env NUMBA_CACHE_DIR="$cache" OPENBLAS_NUM_THREADS=1 nice "$release/bin/python" -I \
        -c 'from cu_receiver.receiver import warm_up; warm_up()'
}

install_config() {
    put "deploy/$radio.toml" "$config.example"
    if [ -e "$root$config" ] || [ -L "$root$config" ]; then
        echo "Kept $root$config. This release's example is beside it."
        # A key that the UAV does not have would end a link that works.
        [ -e "$root$key" ] || echo "There is no $key: unless the config names a key, anyone can send files."
        return
    fi
    [ -e "$root$key" ] || make_key
    put "deploy/$radio.toml" "$config"
    echo "The config requires the link's key. Copy $root$key to the UAV."
}

make_key() {
    [ -d "$root${key%/*}" ] || install -d -m 700 "$root${key%/*}"
    { od -An -tx1 -N32 /dev/urandom | tr -d ' \n' && echo; } >"$scratch/key"
    install -m 600 "$scratch/key" "$root$key"
}

put() {
    install -D -m 644 "$checkout/$1" "$root$2"
}

point_at() {
    ln -sfn "$1" "$home/venv.new"
    mv -T "$home/venv.new" "$home/venv"
}

switch_to_release() {
    mkdir "$scratch/undo"
    for file in "$home/cu-receiver" "$units"/cu-receiver*.service; do
        [ ! -e "$file" ] || cp -p "$file" "$scratch/undo"
    done
    if [ -d "$home/venv" ] && [ ! -L "$home/venv" ]; then # As release 0.1.0 installed it.
        mv -T "$home/venv" "$home/releases/0.1.0"
        point_at releases/0.1.0
    fi
    previous=$(readlink "$home/venv" || true)

    for file in "$checkout"/systemd/*.service; do
        install -D -m 644 "$file" "$units/${file##*/}"
    done
    put systemd/cu-receiver.sysusers "$users"
    put deploy/60-cu-receiver.rules "$rules"
    # pip's own script names its interpreter by a path that would include --root.
    cat >"$home/cu-receiver.new" <<'END'
#!/bin/sh
venv=$(dirname "$(readlink -f "$0")")/venv
# By its true path, a process keeps to its own release and finds the kernels compiled for it.
exec "$(readlink -f "$venv")/bin/python" "$venv/bin/cu-receiver" "$@"
END
    chmod 755 "$home/cu-receiver.new"
    mv "$home/cu-receiver.new" "$home/cu-receiver"
    point_at "releases/$name"
    mkdir -p "$root/usr/local/bin"
    ln -sfr "$home/cu-receiver" "$root/usr/local/bin/cu-receiver"
}

activate() {
    [ -n "$root" ] || [ -n "$previous" ] || systemctl enable cu-receiver.service
    systemd_runs || return 0
    { udevadm control --reload && udevadm trigger --subsystem-match=usb; } 2>/dev/null ||
        echo "udev is not running. The rules for USB radios apply once it is."
    systemctl daemon-reload
    running=$(systemctl list-units --state=active,activating --plain --no-legend 'cu-receiver*.service' |
        cut -d ' ' -f 1)
    # This waits until the daemon is ready, and fails if it never is.
    # shellcheck disable=SC2086
    [ -z "$running" ] || systemctl restart $running
}

remove_old_releases() {
    find "$home/releases" -mindepth 1 -maxdepth 1 ! -name "$name" -exec rm -rf {} +
    [ -z "$built" ] || drop_kernels ! -newer "$built/complete"
}

drop_kernels() {
    [ -n "$root" ] || as_service find "$cache" -type f "$@" -delete
}

finish() {
    status=$?
    set +e
    if [ -z "$installed" ]; then
        [ -z "$previous" ] || switch_back
        if [ -n "$built" ] && [ "$(readlink "$home/venv")" != "releases/$name" ]; then
            drop_kernels -newer "$built/complete" 2>/dev/null
            rm -rf "$built"
        fi
        echo "error: the install failed. Any earlier version is still in place." >&2
    fi
    rm -rf "$scratch"
    exit $status
}

switch_back() {
    point_at "$previous"
    cp -p "$scratch/undo/cu-receiver" "$home"
    rm -f "$units"/cu-receiver*.service
    cp -p "$scratch/undo"/*.service "$units"
    systemd_runs || return 0
    systemctl daemon-reload
    # shellcheck disable=SC2086
    [ -z "$running" ] || systemctl restart $running
}

uninstall() {
    for file in "$units"/cu-receiver*.service; do
        [ -e "$file" ] || continue
        if systemd_runs; then systemctl stop "${file##*/}"; fi
        rm -f "$file" "$units"/*.wants/"${file##*/}"
    done
    rm -rf "$home" "$root$cache"
    rm -f "$root/usr/local/bin/cu-receiver" "$root$users" "$root$rules" "$root$config.example"
    if systemd_runs; then systemctl daemon-reload; fi
    echo "Removed. Kept $root${config%/*}, $root$key, $root$state and the user that owns it."
}

checkout=$(dirname "$(dirname "$(readlink -f "$0")")")
radio='' root='' python=/usr/bin/python3 removing=''
while [ $# -gt 0 ]; do
    case $1 in
    -h | --help) usage && exit 0 ;;
    --uninstall) removing=yes && shift && continue ;;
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

home=$root/opt/cu-receiver
units=$root/etc/systemd/system
config=/etc/cu-receiver/config.toml
key=/etc/credstore/cu-receiver.link-key
users=/etc/sysusers.d/cu-receiver.conf
rules=/etc/udev/rules.d/60-cu-receiver.rules
state=/var/lib/cu-receiver
cache=/var/cache/cu-receiver

case $radio in
pluto) packages='libiio0' extras='pluto,web' ;;
b210) packages='python3-soapysdr soapysdr-module-uhd uhd-host' extras='web' ;;
*) [ -n "$removing" ] || die "name the radio: --radio pluto or --radio b210" ;;
esac
[ -n "$root" ] || [ "$(id -u)" = 0 ] || die "run this with sudo, or give --root DIR"
if [ -n "$removing" ]; then
    uninstall
    exit
fi
packages=$(echo python3-venv systemd udev "$packages" "$("$checkout/deploy/build-packages")" | xargs)

name='' built='' previous='' running='' installed=''
scratch=$(mktemp -d)
trap finish EXIT
trap 'exit 1' HUP INT TERM
install_packages
build_release
cd / # The service's user may have no way into the present folder.
check_release
[ -n "$root" ] || compile_kernels
install_config
switch_to_release
activate
installed=yes
remove_old_releases

if [ -n "$running" ]; then
    echo "Installed, and restarted."
    exit
fi
echo "Installed. Next:"
if [ "$radio" = b210 ]; then
    echo "  sudo uhd_images_downloader -t b2xx --install-location /usr/share/uhd/images"
fi
echo "  sudoedit $config"
echo "  sudo systemctl start cu-receiver"
