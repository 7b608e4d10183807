"""Draws data/photos/: four made-up landscapes, and the kinds of copy that sharing them leaves behind."""

from pathlib import Path

import numpy as np
import numpy.typing as npt
from PIL import Image, ImageDraw, ImageOps

FOLDER = Path("data/photos")
WIDTH = 600
HEIGHT = 400
# The colours of the top of the sky, the horizon and the nearest ground.
PALETTES = {
    "coast": [(70, 130, 200), (215, 230, 240), (20, 60, 90)],
    "dunes": [(110, 160, 210), (250, 225, 180), (150, 85, 40)],
    "dusk": [(45, 35, 90), (250, 150, 90), (25, 15, 35)],
    "hills": [(120, 170, 225), (225, 235, 225), (35, 80, 35)],
}


def noise(rng: np.random.Generator, height: int, cells: int) -> npt.NDArray[np.float32]:
    """Smooth noise at four scales, the coarsest of which has `cells` across."""
    total = np.zeros((height, WIDTH), np.float32)
    for octave in range(4):
        coarse = rng.standard_normal((min(height, cells << octave), cells << octave), np.float32)
        total += np.asarray(Image.fromarray(coarse).resize((WIDTH, height), Image.Resampling.BICUBIC)) * 0.6**octave
    return total


def landscape(seed: int, palette: list[tuple[int, int, int]]) -> Image.Image:
    rng = np.random.default_rng(seed)
    sky, horizon, ground = np.array(palette, np.float32)
    depth = np.linspace(0, 1, HEIGHT)[:, None]
    pixels = sky + (horizon - sky) * np.minimum(2 * depth, 1)[..., None]
    pixels = pixels + (255 - pixels) * np.clip(noise(rng, HEIGHT, 6) * 0.3, 0, 1)[..., None]
    for nearness in (0.35, 0.55, 0.8, 1.0):
        is_below = depth > 0.2 + 0.55 * nearness + 0.06 * noise(rng, 1, 5)
        colour = horizon + (ground - horizon) * nearness + 12 * noise(rng, HEIGHT, 16)[..., None]
        pixels = np.where(is_below[..., None], colour, pixels)
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


def save(name: str, picture: Image.Image, quality: int = 60) -> Path:
    path = FOLDER / name
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.save(path, quality=quality)
    return path


originals = {name: landscape(seed, palette) for seed, (name, palette) in enumerate(PALETTES.items())}
for name, picture in originals.items():
    save(f"camera/{name}.jpg", picture, 80)

marked = originals["dusk"].resize((450, 300))
ImageDraw.Draw(marked).text((10, 276), "example.org", fill="white", font_size=14)
save("shared/dusk-marked.jpg", marked)
save("shared/hills-small.webp", originals["hills"].resize((300, 200)))
save("shared/hills-grey.jpg", originals["hills"].convert("L"))
save("shared/dunes-mirrored.jpg", ImageOps.mirror(originals["dunes"]))
unfinished = save("shared/coast-unfinished.jpg", originals["coast"])
unfinished.write_bytes(unfinished.read_bytes()[:5000])
