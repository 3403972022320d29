"""GDAL's metadata in a TIFF, as far as it describes the values."""

from xml.etree import ElementTree

from kmtorch.io.values import Rescaling

# What a NetCDF or HDF source left behind, in the units of the stored values.
_OF_VALUES = {"scale_factor", "add_offset", "valid_range", "valid_min", "valid_max", "actual_range"}
_OF_VALUES |= {"_fillvalue", "missing_value", "nbits", "scale", "offset"}


def fresh(text: bytes) -> bytes:
    """Return it without the old pixels' statistics. It is empty if it cannot be parsed."""
    try:
        root = ElementTree.fromstring(text.rstrip(b"\0"))
    except ElementTree.ParseError:
        return b""
    root[:] = [item for item in root if not item.get("name", "").startswith("STATISTICS_")]
    return ElementTree.tostring(root, "utf-8") + b"\0"


def rescaled(text: bytes, change: Rescaling) -> bytes:
    """Return it for values under this `change`, which then stand for the same quantities."""
    root, bands = ElementTree.fromstring(text.rstrip(b"\0")), dict[str, dict[str, float]]()
    for item in list(root):
        role, name = item.get("role"), item.get("name", "").rpartition("#")[2].lower()
        if role in ("scale", "offset", "unittype"):
            own = bands.setdefault(item.get("sample", "0"), {"scale": 1.0, "offset": 0.0})
            own |= {role: float(item.text or own[role])} if role in own else {}
        if name in _OF_VALUES or role in ("scale", "offset"):
            root.remove(item)
    for sample, own in bands.items():
        scale = own["scale"] / change.gain
        for role, value in (("offset", own["offset"] - scale * change.offset), ("scale", scale)):
            item = ElementTree.SubElement(root, "Item", name=role.upper(), sample=sample, role=role)
            item.text = repr(value)
    return ElementTree.tostring(root, "utf-8") + b"\0"
