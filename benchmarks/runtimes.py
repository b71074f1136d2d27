"""What other runtimes and 8-bit weights would gain on one core, for the encoder and the compact network.

    pip install onnx onnxruntime openvino
    python benchmarks/runtimes.py IMAGE WORK

IMAGE is an orthophoto of at least 384 pixels a side. The error is that of the output, as a share of its spread.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import onnxruntime
import openvino
import rasterio
import torch
from onnxruntime import quantization
from torch import nn

from crownflow.detectors.fusion.download import download_encoder
from crownflow.detectors.fusion.encoder import PATCH, WINDOW, load_encoder
from crownflow.detectors.fusion.networks import Networks, prepare_to_predict
from crownflow.learning.model import SHIPPED

Runner = Callable[[], np.ndarray]


class CompactAtFinePixels(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network = Networks.load(SHIPPED).compact
        prepare_to_predict(self.network)

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        return self.network(values, torch.tensor([0.2]))[:, :1]


class OneExample(quantization.CalibrationDataReader):
    def __init__(self, values: np.ndarray) -> None:
        self.left = iter([{"x": values}])

    def get_next(self) -> dict | None:
        return next(self.left, None)


def runners(network: nn.Module, given: torch.Tensor, path: Path) -> Iterator[tuple[str, Runner]]:
    def in_onnx_runtime(file: Path) -> Runner:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        session = onnxruntime.InferenceSession(file, options)
        return lambda: session.run(None, {"x": given.numpy()})[0]

    def in_openvino(file: Path) -> Runner:
        compiled = openvino.compile_model(file, "CPU", {"INFERENCE_NUM_THREADS": 1, "INFERENCE_PRECISION_HINT": "f32"})
        return lambda: compiled(given.numpy())[0]

    yield "torch", lambda: network(given).numpy()
    torch.onnx.export(network, (given,), path, input_names=["x"], dynamo=False)
    yield "ONNX Runtime", in_onnx_runtime(path)
    yield "OpenVINO", in_openvino(path)
    small = path.with_suffix(".int8.onnx")
    if isinstance(network, CompactAtFinePixels):
        settings = {"op_types_to_quantize": ["Conv"], "activation_type": quantization.QuantType.QUInt8}
        quantization.quantize_static(
            path, small, OneExample(given.numpy()), per_channel=True, reduce_range=True, **settings
        )
    else:
        quantization.quantize_dynamic(path, small, ["MatMul"], per_channel=True, reduce_range=True)
    yield "ONNX Runtime, int8", in_onnx_runtime(small)
    yield "OpenVINO, int8", in_openvino(small)


def seconds_of(run: Runner) -> float:
    times = []
    for _ in range(5):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return statistics.median(times)


@torch.no_grad()
def main(image: Path, work: Path) -> None:
    torch.set_num_threads(1)
    work.mkdir(parents=True, exist_ok=True)
    with rasterio.open(image) as raster:
        colours = torch.from_numpy(raster.read((1, 2, 3), window=((0, 384), (0, 384))) / np.float32(255))[None]
    side = WINDOW * PATCH
    cases = {
        "encoder": (load_encoder(download_encoder()), (colours[..., :side, :side] - 0.45) / 0.225),
        "compact": (CompactAtFinePixels().eval(), torch.cat([colours, colours[:, :2]], 1)),
    }
    print("| Network | Runtime | Times as fast as torch | Error |\n|---|---|---|---|")
    for name, (network, given) in cases.items():
        ways = dict(runners(network, given, work / f"{name}.onnx"))
        exact, floor = ways["torch"](), seconds_of(ways.pop("torch"))
        for runtime, run in ways.items():
            error = np.std(run() - exact) / np.std(exact)
            print(f"| {name} | {runtime} | {floor / seconds_of(run):.2f} | {error:.0%} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("image", type=Path)
    parser.add_argument("work", type=Path)
    main(**vars(parser.parse_args()))
