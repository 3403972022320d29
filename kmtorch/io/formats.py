"""Which file names mean which format. Free of torch, for the command line's sake."""

from pathlib import PurePath

from kmtorch.config import checks

PATTERNS = ("RGGB", "GRBG", "GBRG", "BGGR")  # of a Bayer mosaic: its first 2×2 pixels, row by row
DEPTHS = ("uint8", "uint16", "int16", "uint32", "int32", "float32", "float64")
_NAMES = {
    "PNG": ("png",),
    "JPEG": ("jpg", "jpeg", "jfif", "jpe"),
    "WEBP": ("webp",),
    "BMP": ("bmp",),
    "AVIF": ("avif",),
    "JPEG2000": ("jp2", "j2k", "j2c", "jpf", "jpx"),
    "PNM": ("pgm", "ppm", "pbm", "pnm", "pfm"),
    "TIFF": ("tif", "tiff", "btf"),
    "FITS": tuple(s + packed for s in ("fits", "fit", "fts") for packed in ("", ".gz", ".fz")),
    "NPY": ("npy",),
}
SUFFIXES = {f".{name}": kind for kind, names in _NAMES.items() for name in names}
RECORDINGS = {".ser": "SER", ".avi": "AVI", ".mp4": "MP4", ".mov": "MOV"}  # read, never written

RAW = "camera raw, which is not read; develop it to a 16-bit TIFF, without sharpening"
HEIC = "HEIC, which is not read; convert it to PNG or TIFF"
_FOREIGN = {
    HEIC: "heic heif hif",
    RAW: "dng cr2 cr3 crw nef nrw arw sr2 srf raf orf rw2 pef srw x3f 3fr iiq erf raw",
    "a microscope's own format, which is not read; export it as OME-TIFF": "czi nd2 lif lsm oib vsi",
    "an image format that is not read; convert it to TIFF or FITS": (
        "gif jxl exr hdr psd xcf tga pcx ico pam xisf dcm nii mrc ecw sid npz"
    ),
    "a video format that is not read; convert it to MP4, MOV or AVI": "mkv webm wmv mts m4v mpg",
}


def split_name(path: PurePath) -> tuple[str, str]:
    """Return a name's stem and its image suffix as written, which is empty for other files."""
    length = next((len(s) for s in SUFFIXES if path.name.lower().endswith(s)), 0)
    cut = len(path.name) - length
    return path.name[:cut], path.name[cut:]


def format_of(path: PurePath) -> str | None:
    return SUFFIXES.get(split_name(path)[1].lower())


def recording_format(path: PurePath) -> str | None:
    return RECORDINGS.get(path.suffix.lower())


def foreign_format(path: PurePath) -> str | None:
    """Say what a file is and what to do with it, if it holds pictures that cannot be read."""
    suffix = path.suffix.lower()[1:]
    return next((text for text, names in _FOREIGN.items() if suffix in names.split()), None)


def check_bayer(name: str, value: object) -> str:
    """Check that the value is one of `PATTERNS` or "none", in any case."""
    spelt = {choice.lower(): choice for choice in (*PATTERNS, "none")}
    return checks.choice(name, spelt.get(str(value).lower(), value), spelt.values())
