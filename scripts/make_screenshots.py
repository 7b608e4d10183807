"""Draws data/screenshots.parquet: a few made-up screenshots and copies of them, each with the text that it shows."""

import io

import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image, ImageDraw

ORDER = (
    "Thank you for your order\nOrder number {}\nOne reading lamp with a brass arm\nTotal {} euros\nIt ships on Monday"
)
SCREENS = {
    "order-1": ORDER.format(4068, 36),
    "order-2": ORDER.format(4086, 38),
    "article": "Snow closes the pass\nHeavy snow fell overnight,\nand the road stays shut until noon.\nTrains run as usual",
    "login": "Welcome back\nEmail address\nPassword\nI have forgotten my password\nCreate an account instead",
}
# A copy's name, the screen that it is of, its width and its JPEG quality.
COPIES = [
    ("order-1-small", "order-1", 240, 70),
    ("order-2-small", "order-2", 240, 70),
    ("article-small", "article", 240, 70),
    ("article-rough", "article", 400, 25),
]


def draw(text: str) -> Image.Image:
    picture = Image.new("L", (400, 240), "white")
    pen = ImageDraw.Draw(picture)
    pen.rectangle((0, 0, 400, 30), fill=60)
    pen.multiline_text((24, 50), text, fill="black", font_size=20, spacing=14)
    return picture


def row(name: str, screen: str, width: int = 400, quality: int | None = None) -> dict[str, str | bytes]:
    file = io.BytesIO()
    picture = draw(SCREENS[screen]).resize((width, width * 3 // 5))
    picture.save(file, "JPEG" if quality else "PNG", quality=quality, optimize=True)
    return {"id": name, "image": file.getvalue(), "ocr": SCREENS[screen]}


rows = [row(name, name) for name in SCREENS] + [row(*copy) for copy in COPIES]
pq.write_table(pa.Table.from_pylist(rows), "data/screenshots.parquet", compression="zstd")
