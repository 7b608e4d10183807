"""Pictures that look alike and are all different, so that none may be dropped. The picture benchmark counts them too."""

import itertools
import random

from PIL import Image, ImageDraw, ImageFont

COLOURS = ["#ce1126", "#002395", "#009246", "#fcd116", "#000000", "#ffffff", "#ff883e", "#75aadb"]


def words(rng, count):
    letters = "eeettaaooiinnsshrrdlcumwfgypbvk"
    return " ".join("".join(rng.choices(letters, k=rng.randint(2, 9))) for _ in range(count))


def paragraphs(picture, box, size, rng, lengths=None):
    """Fills `box` with lines. With `lengths`, every page has its paragraphs in the same places."""
    draw = ImageDraw.Draw(picture)
    font = ImageFont.load_default(size)
    left, top, right, bottom = box
    for number, y in enumerate(range(top, bottom - size, size * 3 // 2)):
        if lengths and number % lengths == lengths - 1:
            continue
        line = words(rng, (right - left) // size // 2 + 2)
        width = draw.textlength(line, font)
        line = line[: int(len(line) * (right - left) / width)].rsplit(" ", 1)[0]
        draw.text((left, y), line, fill="black", font=font)


def blanks(count):
    rng = random.Random(0)
    colours = ["white", "black", "#808080", "#f0f0f0", *COLOURS[:4]]
    colours += [tuple(rng.randrange(256) for _ in range(3)) for _ in range(count)]
    return [Image.new("RGB", (300, 200), colour) for colour in colours[:count]]


def flags(count):
    """Three upright stripes, three level ones, or a cross, each in many colourings."""
    colourings = list(itertools.permutations(COLOURS, 3))
    random.Random(0).shuffle(colourings)
    made = []
    for number, (first, second, third) in enumerate(colourings[:count]):
        flag = Image.new("RGB", (300, 200), first)
        boxes = [
            [(100, 0, 199, 200), (200, 0, 300, 200)],
            [(0, 67, 300, 133), (0, 134, 300, 200)],
            [(75, 0, 135, 200), (0, 70, 300, 130), (90, 0, 120, 200), (0, 85, 300, 115)],
        ][number % 3]
        for at, box in enumerate(boxes):
            ImageDraw.Draw(flag).rectangle(box, fill=second if 2 * at < len(boxes) else third)
        made.append(flag)
    return made


def page(seed):
    """A page of a book, with the same heading and paragraphs as every other."""
    picture = Image.new("RGB", (850, 1100), "white")
    ImageDraw.Draw(picture).text((90, 50), "The Collected Papers", fill="black", font_size=26)
    paragraphs(picture, (90, 110, 760, 1020), 14, random.Random(seed), lengths=9)
    return picture


def pages(count):
    return [page(seed) for seed in range(count)]


def window(title):
    picture = Image.new("RGB", (1024, 640), "white")
    draw = ImageDraw.Draw(picture)
    draw.rectangle((0, 0, 1024, 64), fill="#1d3557")
    draw.rectangle((0, 64, 200, 640), fill="#dde3ea")
    draw.text((24, 18), title, fill="white", font_size=24)
    for number, item in enumerate(["Home", "Orders", "Customers", "Reports", "Settings"]):
        draw.text((24, 96 + 40 * number), item, fill="#1d3557", font_size=16)
    return picture


def articles(count):
    """Screenshots of one site, whose banner and menu are darker than any text."""
    made = [window("The Daily Example") for _ in range(count)]
    for seed, picture in enumerate(made):
        paragraphs(picture, (240, 100, 980, 600), 16, random.Random(seed), lengths=6)
    return made


def forms(count):
    """Screenshots of one form, with other words in each field."""
    made = [window("New customer") for _ in range(count)]
    for seed, picture in enumerate(made):
        rng = random.Random(seed)
        draw = ImageDraw.Draw(picture)
        for number, label in enumerate(["Name", "Company", "Street", "Town", "Country", "Email", "Phone", "Notes"]):
            y = 100 + 62 * number
            draw.text((240, y + 8), label, fill="#444444", font_size=16)
            draw.rectangle((360, y, 940, y + 36), outline="#999999")
            draw.text((372, y + 8), words(rng, rng.randint(2, 6)), fill="black", font_size=16)
    return made


def slides(count):
    """Slides of one template, with a title and a few points."""
    made = [Image.new("RGB", (960, 540), "#f4f1de") for _ in range(count)]
    for seed, picture in enumerate(made):
        rng = random.Random(seed)
        draw = ImageDraw.Draw(picture)
        draw.rectangle((0, 0, 960, 100), fill="#3d405b")
        draw.text((50, 28), words(rng, 3), fill="white", font_size=40)
        for number in range(4):
            draw.text((80, 160 + 70 * number), "- " + words(rng, rng.randint(4, 7)), fill="black", font_size=28)
    return made


def icons(count):
    """A letter on a disc, or a white letter on nothing."""
    made = []
    for number in range(count):
        icon = Image.new("RGBA", (96, 96))
        draw = ImageDraw.Draw(icon)
        if number % 2:
            draw.ellipse((4, 4, 92, 92), fill="#1565c0")
        draw.text((48, 48), "AEKMSTXZ27?+JUVL4%"[number // 2], fill="white", font_size=56, anchor="mm")
        made.append(icon)
    return made


KINDS = [blanks, flags, pages, articles, forms, slides, icons]
