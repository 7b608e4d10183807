"""Builds the picture workloads from Debian packages. Run by itself, it prints their folders."""

import hashlib
import random
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path

from PIL import Image, ImageDraw, ImageEnhance, ImageStat

from harness import HOME

# They hold photographs, drawings and screenshots.
PACKAGES = {"opencv-doc": "*.jpg", "openclipart-png": "*.png", "gimp-help-en": "*.png"}
ORIGINALS_PER_PACKAGE = 400
PHOTOGRAPHS_PACKAGE = "mate-backgrounds"


def marked(picture: Image.Image) -> Image.Image:
    copy = picture.copy()
    ImageDraw.Draw(copy).text((8, picture.height - 24), "example.org", fill="red", font_size=16)
    return copy


def trimmed(picture: Image.Image) -> Image.Image:
    width, height = picture.size
    return picture.crop((width * 0.02, height * 0.02, width * 0.98, height * 0.98))


# Each edit, and the JPEG quality at which its result is saved.
EDITS: dict[str, tuple[Callable[[Image.Image], Image.Image], int]] = {
    "original": (lambda picture: picture, 92),
    "half": (lambda picture: picture.resize((picture.width // 2, picture.height // 2)), 85),
    "rough": (lambda picture: picture, 25),
    "grey": (lambda picture: picture.convert("L"), 85),
    "dark": (lambda picture: ImageEnhance.Brightness(picture).enhance(0.75), 85),
    "marked": (marked, 85),
    "trimmed": (trimmed, 85),
}


def files_of(package: str, pattern: str) -> Iterator[Path]:
    """The package's distinct files, shuffled. They last as long as the iterator does."""
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["apt-get", "-qq", "download", package], cwd=scratch, check=True)
        subprocess.run(["dpkg-deb", "-x", next(Path(scratch).glob("*.deb")), scratch], check=True)
        found = (file for file in sorted(Path(scratch).rglob(pattern)) if file.is_file())
        files = list({hashlib.md5(file.read_bytes()).digest(): file for file in found}.values())
        random.Random(0).shuffle(files)
        yield from files


def originals(package: str, pattern: str) -> Iterator[Image.Image]:
    """Those pictures that are neither tiny, huge nor blank, on white and at most 640 pixels a side."""
    for file in files_of(package, pattern):
        try:
            opened = Image.open(file)
            if min(opened.size) < 200 or max(opened.size) > 3000:
                continue
            white = Image.new("RGBA", opened.size, "white")
            picture = Image.alpha_composite(white, opened.convert("RGBA")).convert("RGB")
        except (OSError, Image.DecompressionBombError):
            continue
        picture.thumbnail((640, 640))
        if min(picture.size) >= 100 and ImageStat.Stat(picture.convert("L")).stddev[0] > 5:
            yield picture


def workload(name: str, fill: Callable[[Path], None]) -> Path:
    """The folder of this name, which is made on first use and appears only when it is whole."""
    folder = HOME / "workloads" / name
    if not folder.exists():
        unfinished = folder.with_suffix(".part")
        unfinished.mkdir(parents=True, exist_ok=True)
        fill(unfinished)
        unfinished.rename(folder)
    return folder


def edited() -> Path:
    """1,200 pictures, each with six edited copies, as PACKAGE-NUMBER_EDIT.jpg."""

    def fill(folder: Path) -> None:
        for package, pattern in PACKAGES.items():
            for number, picture in enumerate(islice(originals(package, pattern), ORIGINALS_PER_PACKAGE)):
                for name, (edit, quality) in EDITS.items():
                    edit(picture).save(folder / f"{package}-{number:04}_{name}.jpg", quality=quality)

    return workload("pictures", fill)


def photographs() -> Path:
    """Photographs of two megapixels or more, each saved at twenty qualities so that no two files are identical."""

    def fill(folder: Path) -> None:
        for file in files_of(PHOTOGRAPHS_PACKAGE, "nature/*.jpg"):
            picture = Image.open(file)
            if picture.width * picture.height >= 2_000_000:
                for quality in range(76, 96):
                    picture.save(folder / f"{file.stem}_{quality}.jpg", quality=quality)

    return workload("photographs", fill)


def lookalikes() -> Path:
    """The made-up pictures of the tests, which are all different, as KIND_NUMBER.png."""
    sys.path.append(str(Path(__file__).resolve().parents[1] / "tests/tools"))
    from lookalikes import KINDS

    def fill(folder: Path) -> None:
        for kind in KINDS:
            for number, picture in enumerate(kind(36)):
                picture.save(folder / f"{kind.__name__}_{number:02}.png")

    return workload("lookalikes", fill)


if __name__ == "__main__":
    print(edited(), photographs(), lookalikes(), sep="\n")
