"""Vision models in ONNX, against onnxruntime on pictures that Pillow has resized."""

import io
import json
import os
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from huggingface_hub import hf_hub_download
from onnx.helper import make_graph, make_model, make_node, make_opsetid, make_tensor_value_info
from PIL import Image
from safetensors.numpy import load_file
from scenes import encoded, halved, scene

MEAN, STD = [0.48, 0.45, 0.4], [0.27, 0.26, 0.28]
NORMALIZED = {"do_normalize": True, "image_mean": MEAN, "image_std": STD}
CLIP = {"size": {"shortest_edge": 32}, "do_center_crop": True, "crop_size": 32, "resample": 3, **NORMALIZED}
FILES = [encoded(scene(0, (131, 90))), encoded(scene(1, (50, 77)).convert("L")), encoded(scene(2, (20, 20)))]


def save_graph(path, nodes, weights, outputs):
    pixels = make_tensor_value_info("pixel_values", onnx.TensorProto.FLOAT, ["batch", 3, "height", "width"])
    results = [make_tensor_value_info(name, onnx.TensorProto.FLOAT, None) for name in outputs]
    tensors = [onnx.numpy_helper.from_array(values, name) for name, values in weights.items()]
    model = make_model(make_graph(nodes, "model", [pixels], results, tensors), opset_imports=[make_opsetid("", 17)])
    model.ir_version = 8
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    onnx.save(model, path)


def save_model(settings, outputs=("maps", "image_embeds"), settings_file="preprocessor_config.json"):
    """A convolution, whose result is given as maps, as tokens, and flattened so that each pixel's place counts."""
    weights = {"kernel": np.random.default_rng(0).standard_normal((6, 3, 8, 8), np.float32)}
    weights["shape"] = np.array([1, 6, -1])
    nodes = [
        make_node("Conv", ["pixel_values", "kernel"], ["maps"], strides=[8, 8]),
        make_node("Flatten", ["maps"], ["image_embeds"]),
        make_node("Reshape", ["maps", "shape"], ["rows"]),
        make_node("Transpose", ["rows"], ["last_hidden_state"], perm=[0, 2, 1]),
    ]
    save_graph("model/onnx/model.onnx", nodes, weights, outputs)
    Path("model", settings_file).write_text(json.dumps(settings))


def ours(sieve, files=FILES):
    pq.write_table(pa.table({"id": range(len(files)), "image": files}), "in.parquet")
    select = "SELECT embed_image(image, 'model') AS v FROM 'in.parquet' ORDER BY id"
    sieve.run("-q", "-c", f"COPY ({select}) TO 'v.parquet'")
    return np.array(pq.read_table("v.parquet")["v"].to_pylist())


def theirs(size, filter, crop=None, output="image_embeds", files=FILES, half=lambda margin: margin // 2, **steps):
    """`size` is a width and a height, or the length of the shorter side."""
    session = onnxruntime.InferenceSession("model/onnx/model.onnx")
    results = []
    for file in files:
        picture = Image.open(io.BytesIO(file)).convert("RGB")
        sides = [int(size * side / min(picture.size)) for side in picture.size] if isinstance(size, int) else size
        picture = picture.resize(sides, filter)
        if crop:
            left, top = (half(side - crop) for side in picture.size)
            picture = picture.crop((left, top, left + crop, top + crop))
        pixels = (np.asarray(picture) / 255 - steps.get("mean", MEAN)) / steps.get("std", STD)
        pixels = pixels[..., ::-1] if steps.get("bgr") else pixels
        results.append(session.run([output], {"pixel_values": pixels.transpose(2, 0, 1)[None].astype(np.float32)})[0])
    return np.concatenate(results)


def assert_close(found, expected):
    assert (np.linalg.norm(found - expected, axis=1) < 0.02 * np.linalg.norm(expected, axis=1)).all()


@pytest.mark.parametrize(
    "settings, steps",
    [
        (CLIP, dict(size=32, filter=Image.BICUBIC, crop=32)),
        (CLIP | {"size": 40, "crop_size": {"height": 32, "width": 32}}, dict(size=40, filter=Image.BICUBIC, crop=32)),
        ({"size": 32, **NORMALIZED}, dict(size=(32, 32), filter=Image.BILINEAR)),
        (
            {"size": {"height": 24, "width": 40}, "resample": 1, "do_flip_channel_order": True},
            dict(size=(40, 24), filter=Image.LANCZOS, bgr=True, mean=0, std=1),
        ),
        (
            {"size": 32, "crop_pct": 0.8, "resample": 3, "feature_extractor_type": "ConvNextFeatureExtractor"}
            | NORMALIZED,
            dict(size=40, filter=Image.BICUBIC, crop=32),
        ),
    ],
)
def test_a_preprocessor_config_is_followed(sieve, settings, steps):
    save_model(settings)
    assert_close(ours(sieve), theirs(**steps))


def test_a_timm_config_is_followed(sieve):
    settings = {"input_size": [3, 32, 32], "interpolation": "bicubic", "crop_pct": 0.9, "mean": MEAN, "std": STD}
    save_model({"pretrained_cfg": settings}, settings_file="config.json")
    assert_close(ours(sieve), theirs(35, Image.BICUBIC, 32, half=lambda margin: round(margin / 2)))


def test_tokens_give_their_first_and_maps_their_means(sieve):
    save_model(CLIP, ["maps", "last_hidden_state"])
    assert_close(ours(sieve), theirs(32, Image.BICUBIC, 32, "last_hidden_state")[:, 0])
    save_model(CLIP, ["maps"])
    assert_close(ours(sieve), theirs(32, Image.BICUBIC, 32, "maps").mean((2, 3)))


def test_a_job_needs_a_threshold_and_a_corpus_notices_other_settings(sieve):
    save_model(CLIP)
    strip = encoded(Image.new("RGB", (1, 50_000), "red"))
    files = [encoded(halved(scene(0))), encoded(scene(0), "JPEG"), encoded(scene(1)), strip, b"damaged"]
    pq.write_table(pa.table({"image": files}), "in.parquet")
    job = ("in.parquet", "--image", "--model", "model")
    assert "give a threshold with --tau" in sieve.refusal("dedup", *job)
    daily = (*job, "--tau", 0.98, "--against", "corpus.lance", "--append")
    summary = sieve.dedup(*daily)
    assert (summary["dropped"], summary["unusable"], summary["pictures"]["model"]) == (1, 1, "model")
    save_model(CLIP | {"resample": 2})
    assert "has changed" in sieve.refusal("dedup", *daily)


@pytest.mark.parametrize(
    "settings, advice",
    [
        (CLIP | {"do_pad": True}, "sets do_pad to true"),
        (CLIP | {"size": {"longest_edge": 32}}, "sets size to"),
        (CLIP | {"image_std": [1, 0, 1]}, "sets image_std to"),
        (CLIP | {"crop_size": 64}, "more than its size"),
        (None, "it has no preprocessor_config.json"),
    ],
)
def test_what_cannot_be_followed_is_refused(sieve, settings, advice):
    save_model(settings)
    assert advice in sieve.refusal("-c", "SELECT embed_image('a.jpg', 'model')")


@pytest.mark.skipif(not os.environ.get("SIEVE_LONG_TESTS"), reason="a whole network is slow on the debug build")
def test_resnet_18_agrees_with_onnxruntime(sieve):
    name = "timm/resnet18.a1_in1k"
    stored = load_file(hf_hub_download(name, "model.safetensors"))
    nodes, weights = [], {}

    def add(operator, *inputs, **attributes):
        nodes.append(make_node(operator, inputs, [f"value{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def convolve(value, layer, norm, stride):
        names = [f"{layer}.weight", *(f"{norm}.{part}" for part in ("weight", "bias", "running_mean", "running_var"))]
        weights.update({name: stored[name] for name in names})
        side = stored[names[0]].shape[-1]
        value = add("Conv", value, names[0], strides=[stride] * 2, pads=[side // 2] * 4)
        return add("BatchNormalization", value, *names[1:])

    value = add("Relu", convolve("pixel_values", "conv1", "bn1", 2))
    value = add("MaxPool", value, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    for block in (f"layer{layer}.{number}" for layer in range(1, 5) for number in range(2)):
        shrinks = f"{block}.downsample.0.weight" in stored
        inner = add("Relu", convolve(value, f"{block}.conv1", f"{block}.bn1", 2 if shrinks else 1))
        inner = convolve(inner, f"{block}.conv2", f"{block}.bn2", 1)
        shortcut = convolve(value, f"{block}.downsample.0", f"{block}.downsample.1", 2) if shrinks else value
        value = add("Relu", add("Add", inner, shortcut))
    save_graph("model/onnx/model.onnx", nodes, weights, [value])
    Path("model/config.json").symlink_to(hf_hub_download(name, "config.json"))
    config = json.loads(Path("model/config.json").read_text())["pretrained_cfg"]
    files = [encoded(scene(0, (400, 300)))]
    steps = dict(files=files, half=lambda margin: round(margin / 2), mean=config["mean"], std=config["std"])
    expected = theirs(int(224 / config["crop_pct"]), Image.BICUBIC, 224, value, **steps).mean((2, 3))
    found = ours(sieve, files)
    assert (found * expected).sum() / np.linalg.norm(found) / np.linalg.norm(expected) > 0.999
