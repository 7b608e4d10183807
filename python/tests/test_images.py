"""`image=`, on each way in which Python holds pictures."""

import datafusion_sieve as sieve
import datasets
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from scenes import encoded, halved, scene

PICTURES = [halved(scene(0)), scene(0), scene(1)]
KEEP = [False, True, True]


@pytest.fixture
def paths(tmp_path):
    for at, picture in enumerate(PICTURES):
        picture.save(tmp_path / f"{at}.jpg")
    return [tmp_path / f"{at}.jpg" for at in range(3)]


def test_a_list_of_pil_images_needs_no_option():
    result = sieve.dedup([*PICTURES, None])
    assert [id(picture) for picture in result.kept] == [id(PICTURES[1]), id(PICTURES[2]), id(None)]
    assert (result.summary["tau"], result.summary["unusable"]) == (0.94, 1)


def test_lists_and_columns_of_paths_bytes_and_images(paths):
    names = [str(path) for path in paths]
    files = [path.read_bytes() for path in paths]
    for data in [paths, names, files, [paths[0], files[1], PICTURES[2]], pd.Series(names), pa.array(names)]:
        assert sieve.dedup(data, image=True).keep.tolist() == KEEP
    assert sieve.dedup(image=paths).kept == paths[1:]
    assert sieve.dedup(paths[0].parent, image=True).keep.tolist() == KEEP
    assert sieve.dedup([str(paths[0].parent)], image=True).keep.tolist() == KEEP
    assert sieve.dedup(paths, image=True, against=[PICTURES[2]]).keep.tolist() == [False, True, False]


def test_an_opened_image_is_compared_as_it_now_is(paths):
    opened = [Image.open(paths[1]) for _ in range(3)]
    opened[2].paste(scene(5))
    assert sieve.dedup(opened).keep.tolist() == [True, False, True]


def test_images_of_wide_numbers_are_not_clipped():
    depths = [np.asarray(scene(seed).convert("L"), np.float32) + 1000 for seed in (0, 1, 0)]
    images = [Image.fromarray(depths[0]), Image.fromarray(depths[1]), Image.fromarray(depths[2].astype(np.int32))]
    assert sieve.dedup(images).keep.tolist() == [True, True, False]


def test_frames_records_and_data_sets(paths, tmp_path):
    frame = pd.DataFrame({"caption": list("abc"), "shot": pd.Series(PICTURES, dtype=object), "file": paths})
    result = sieve.dedup(frame, image="shot")
    assert result.kept["caption"].tolist() == ["b", "c"]
    result.write(tmp_path / "kept.parquet")
    assert pq.read_table(tmp_path / "kept.parquet")["caption"].to_pylist() == ["b", "c"]
    assert sieve.dedup(frame, image="file", confirm="a.caption = b.caption").keep.all()
    assert sieve.dedup([{"photo": picture} for picture in PICTURES], image=True).keep.tolist() == KEEP
    cells = [str(paths[0]), {"bytes": encoded(PICTURES[1]), "path": None}, PICTURES[2]]
    features = datasets.Features({"pixels": datasets.Image()})
    data = datasets.Dataset.from_dict({"pixels": [datasets.Image().encode_example(cell) for cell in cells]}, features)
    assert [picture.size for picture in sieve.dedup(data, image=True).kept["pixels"]] == [(240, 180)] * 2


def test_search_and_pairs():
    assert sieve.pairs(PICTURES).select(["a", "b"]).to_pylist() == [{"a": 0, "b": 1}]
    assert sieve.search(PICTURES[1:], PICTURES[:1], image=True)["match"].to_pylist() == [0]


def test_mistakes_are_named():
    class Model:
        def encode(self, items):
            return np.ones((len(items), 2))

    assert sieve.dedup([], image=True).summary["rows"] == 0
    with pytest.raises(TypeError, match="a PIL image, a path or bytes, not int"):
        sieve.dedup([1, 2], image=True)
    with pytest.raises(TypeError, match="True or a column's name"):
        sieve.dedup(PICTURES, image=3)
    with pytest.raises(TypeError, match="must be a name or a folder"):
        sieve.dedup(PICTURES, image=True, model=Model())
