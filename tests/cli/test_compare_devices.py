import geopandas as gpd
import numpy as np
import pytest

from crownflow.cli import compare_devices, main


@pytest.mark.parametrize(("moved", "code", "said"), [(0, 0, "100.0% agree"), (5, 1, "95.0% agree")])
def test_both_devices_run_one_model_and_their_trees_are_compared(tmp_path, monkeypatch, capsys, moved, code, said):
    def fake_run(config, arguments):
        assert config.model == "shipped"
        on_gpu, folder = config.device == "cuda", tmp_path / config.results
        (folder / "logs").mkdir(parents=True)
        log = f"Device: {'Card' if on_gpu else 'CPU'}\nDone: {2 if on_gpu else 9} s of work, 1 s of CPU, 1 MB"
        (folder / "logs" / "predict.log").write_text(log)
        y = on_gpu * np.where(np.arange(100) < moved, 0.5, 0.001)
        points = gpd.points_from_xy(np.arange(100.0), y, crs="EPSG:32611")
        gpd.GeoDataFrame(geometry=points).to_parquet(folder / "trees.parquet")
        return 0

    monkeypatch.setattr(compare_devices.workflow, "run_workflow", fake_run)
    assert main(["compare-devices", "--results", str(tmp_path)]) == code
    text = capsys.readouterr().out
    assert said in text and "Card: 100 trees" in text and "4.5 times" in text
