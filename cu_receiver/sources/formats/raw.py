"""Headerless samples, and the files that are often mistaken for them."""

import re

from cu_receiver.errors import InputError
from cu_receiver.sources.formats import gnuradio, satdump, sdrangel
from cu_receiver.sources.formats.layout import ByteRange, Input, Interleaved, Layout
from cu_receiver.sources.formats.names import type_from_name
from cu_receiver.support.text import decode_text

_REAL_SUFFIXES = (".f32", ".f64", ".s8", ".s16", ".s32", ".u8", ".u16", ".rf32", ".ri16")
_UNPACK = "unpack it, or pipe it in unpacked"
_FOREIGN = {
    rb"\x1f\x8b\x08[\x00-\x1f]": f"gzip data: {_UNPACK}",
    rb"\xfd7zXZ\x00": f"xz data: {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"zstd data: {_UNPACK}",
    rb"BZh\d1AY&SY": f"bzip2 data: {_UNPACK}",
    rb"PK\x03\x04": "a zip archive: unpack it (for numpy, use np.save and not np.savez)",
    rb"7z\xbc\xaf\x27\x1c": "a 7z archive: unpack it",
    rb"\x89HDF\r\n": "an HDF5 file: export its samples as .npy or raw cf32",
    rb"\x89PNG\r\n|\xff\xd8\xff..{2}(JFIF|Exif)": "a picture, not samples",
    rb"%PDF-": "a PDF document, not samples",
    rb"fLaC|OggS\x00|ID3[\x02-\x04]\x00": "compressed audio, not I and Q samples",
    # Only a pipe whose type was stated gets here with a header unread.
    rb"(RIFF|RF64)....WAVE|\x93NUMPY": "a file with a header of its own: leave out --format",
    satdump.MAGIC.pattern: "SatDump's ZIQ, with a header of its own: leave out --format",
    gnuradio.MAGIC.pattern: "a GNU Radio metadata file, which cannot be piped: name the file",
}
# Quiet 8-bit samples can all be letters, but they do not come in words and lines too.
_TEXT = re.compile(r"(?=.*[ \n])[\t\n -~]{8,}", re.DOTALL)
_HTML = re.compile(r"\s*<(!doctype|html|head|body|\?xml|!--)", re.IGNORECASE)


def read_layout(source: Input) -> Layout:
    sample_type = source.forced_type or type_from_name(source.path)
    if sample_type:
        body = Interleaved(source.stream, sample_type, [ByteRange(0, source.size_bytes)])
        return Layout(body, "the file's name")
    if source.path.suffix.lower() in _REAL_SUFFIXES:
        raise InputError(
            f"{source.path.suffix} stands for real-valued data, and the receiver needs I and Q: "
            "if it does hold them, add --format and --sample-rate"
        )
    raise InputError(
        "nothing says how its samples are stored: add --format (cf32, ci16, ci8, cu8, ...) "
        "and --sample-rate"
    )


def refuse_foreign(head: bytes) -> None:
    """Name what a file is, if its first bytes show that it is not samples."""
    if not head:
        raise InputError("it is empty")
    for magic, what in _FOREIGN.items():
        if re.match(magic, head, re.DOTALL):
            raise InputError(f"it is {what}")
    if sdrangel.has_header(head):
        raise InputError("it is SDRangel's .sdriq, with a header of its own: leave out --format")
    if is_html(head):
        raise InputError("it is an HTML or XML page, not samples: download the file itself")
    text = decode_text(head)
    if text.startswith("version https://git-lfs"):
        raise InputError("it is a Git LFS pointer, not samples: run git lfs pull")
    unmarked_utf16 = 0 in head[:2]  # which small 16-bit samples resemble
    if _TEXT.fullmatch(text) and not unmarked_utf16:
        raise InputError("it is text, not binary samples: save them as raw cf32, .npy or .mat -v7")


def is_html(head: bytes) -> bool:
    return bool(_HTML.match(decode_text(head)))
