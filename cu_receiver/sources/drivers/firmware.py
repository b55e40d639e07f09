"""Where UHD looks for a B2xx's firmware. Without it, the radio is simply not found."""

import os
import subprocess
from pathlib import Path

FIRMWARE = "usrp_b200_fw.hex"
# On Debian 13 the downloader's own default is a folder that the library does not search.
DOWNLOAD = "sudo uhd_images_downloader -t b2xx --install-location /usr/share/uhd/images"
_USUAL_FOLDERS = ("/usr/share/uhd/images", "/usr/local/share/uhd/images")
_ASK_SECONDS = 10


def find_firmware() -> Path | None:
    """The firmware, if it is in a folder that UHD searches."""
    named = os.environ.get("UHD_IMAGES_DIR", "").split(os.pathsep)
    folders = filter(None, [*named, *_library_folders()])
    return next(
        (path for each in folders if os.access(path := Path(each, FIRMWARE), os.R_OK)), None
    )


def _library_folders() -> tuple[str, ...]:
    """UHD's own word where its tools are installed. Asking touches no radio."""
    command = ["uhd_config_info", "--images-dir"]
    try:
        answer = subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=_ASK_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        return _USUAL_FOLDERS
    return (answer.stdout.partition("Images directory:")[2].strip(),)
