"""Which file names mean which format. Free of torch, for the command line's sake."""

from pathlib import PurePath

MAX_PIXELS = 200_000_000  # over all pages; a colour image of this size needs about 14 GB
DEPTHS = ("uint8", "uint16", "int16", "uint32", "int32", "float32", "float64")
SUFFIXES = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".webp": "WEBP",
    ".bmp": "BMP",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    **{stem + zipped: "FITS" for stem in (".fits", ".fit", ".fts") for zipped in ("", ".gz")},
}
RECORDINGS = {".ser": "SER", ".avi": "AVI", ".mp4": "MP4", ".mov": "MOV"}  # read, never written


def split_name(path: PurePath) -> tuple[str, str]:
    """The name's stem and its image suffix as written, which is empty for other files."""
    length = next((len(s) for s in SUFFIXES if path.name.lower().endswith(s)), 0)
    cut = len(path.name) - length
    return path.name[:cut], path.name[cut:]


def format_of(path: PurePath) -> str | None:
    return SUFFIXES.get(split_name(path)[1].lower())


def recording_format(path: PurePath) -> str | None:
    return RECORDINGS.get(path.suffix.lower())
