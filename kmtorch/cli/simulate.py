"""`kmtorch simulate`."""

from argparse import Namespace
from dataclasses import fields

from kmtorch import io, simulate
from kmtorch.cli import console
from kmtorch.cli.arguments import usage
from kmtorch.cli.jobs import find_jobs, identity
from kmtorch.io.formats import split_name
from kmtorch.simulate.recipe import Recipe


def run(arguments: Namespace) -> int:
    options = {item.name: getattr(arguments, item.name) for item in fields(Recipe)}
    with usage():
        Recipe.checked(options)
    found, images = find_jobs(arguments.images, arguments.output, "png"), {}
    faults = [f"{path}: {cause}" for path, cause in found.faults]
    for path, why in found.unread:
        console.say(f"{path}: skipped: {why}")
    for job in found.jobs:
        name = split_name(job.target.relative_to(arguments.output))[0]
        while name in images:
            name += "_"
        try:
            if identity(arguments.output / "sharp" / f"{name}.png") == (identity(job.source) or 0):
                raise io.FileError(
                    f"{job.source}: the set would overwrite it; choose another folder"
                )
            pixels, *rest = io.read(job.source).pixels
            if rest:
                console.say(f"{job.source}: only the first of its {len(rest) + 1} pages is used")
            if len(pixels) not in (1, 3) or not (pixels.min() >= 0 and pixels.max() <= 1):
                raise io.FileError(f"{job.source}: it must be grey or RGB, with values from 0 to 1")
            images[name] = pixels
        except io.FileError as error:
            faults.append(str(error))
    for fault in faults:
        console.say(fault)
    if images or not arguments.images:
        folder = simulate.write_set(
            arguments.output, images or None, overwrite=arguments.overwrite, **options
        )
        print(f"Wrote {folder / 'pairs.csv'}")
    return int(bool(faults))
