"""What is said of each image's result."""

from enum import StrEnum


class Status(StrEnum):
    """How far one image's result can be trusted. Each member equals its name in lower case.

    Examples:
        >>> kmtorch.Status.OK == "ok", kmtorch.Status("ok").advice
        (True, 'restored')
    """

    OK = "ok"
    SHARP = "sharp"
    LOW_STRUCTURE = "low_structure"
    KERNEL_TRUNCATED = "kernel_truncated"
    NON_FINITE = "non_finite"
    UNCERTAIN = "uncertain"
    VARYING = "varying"

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.OK: "restored",
    Status.SHARP: "already sharp, so left unchanged; turn keep_sharp off to deblur it anyway",
    Status.LOW_STRUCTURE: (
        "too little structure to estimate a blur from; "
        "try a region with more edges, several frames, or a known kernel"
    ),
    Status.KERNEL_TRUNCATED: "the kernel runs off its grid; try a larger kernel size, or auto",
    Status.UNCERTAIN: (
        "the kernel is in doubt, so check the result; try another kernel size or region, "
        "several frames, or turn keep_sharp off for the full restoration"
    ),
    Status.VARYING: "the blur changes across the image, which one kernel cannot undo; turn varying on",
    Status.NON_FINITE: (
        "the kernel fit met non-finite values and kept its best finite step; "
        "check the weights and any prior of your own"
    ),
}
