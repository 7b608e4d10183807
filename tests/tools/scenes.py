"""Made-up pictures for the tests, and their files."""

import io

import numpy as np
from PIL import Image


def scene(seed, size=(240, 180)):
    """Coloured blotches at several scales, which are as unlike for two seeds as two photographs are."""
    rng = np.random.default_rng(seed)
    total = np.zeros((size[1], size[0], 3))
    for cells in (4, 12, 36):
        noise = rng.uniform(0, 190, (cells, cells, 1)) + rng.uniform(0, 65, (cells, cells, 3))
        total += np.asarray(Image.fromarray(noise.astype(np.uint8)).resize(size, Image.BICUBIC))
    return Image.fromarray((total / 3).astype(np.uint8))


def encoded(picture, format="PNG", **options):
    file = io.BytesIO()
    picture.save(file, format, **options)
    return file.getvalue()


def halved(picture):
    return picture.resize((picture.width // 2, picture.height // 2))
