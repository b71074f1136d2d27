"""What each network of the general model learns from, and in which shares."""

from functools import cache
from pathlib import Path

from public_samples import samples_of
from public_views import rough_sets, rounds_of, views_of
from splits import Split, plots_for
from stands import CELL, make_stand

from crownflow.detectors.fusion.batches import Example, ExamplePool
from crownflow.training.networks.crops import Pool, Variation
from crownflow.training.samples import load_samples, save_samples

# Each group's share of a batch. Places count for more than plots do.
DRAWN_SHARES = {
    ("teak", "teak-rgb"): 0.12,
    ("sjer", "sjer-rgb"): 0.12,
    ("osbs", "osbs-2019"): 0.08,
    ("mlbs",): 0.05,
    ("yell",): 0.07,
    ("abby", "bart", "blan", "jerc"): 0.06,
}
ROUGH_SHARE = 0.26
# With the chance that heights are shown. Those of the first two only stand for a canopy mask.
OTHER_SHARES = {
    "socal-train": (0.13, 0.0),
    "flair": (0.04, 0.0),
    "berlin-cir": (0.04, 0.4),
    "bart-pair": (0.005, 0.0),
    "generated": (0.025, 0.7),
}
STANDS = 1500


@cache
def _examples(name: str, data: Path, work: Path) -> list[tuple[int, Example]]:
    rounds = range(len(rounds_of(name)))
    return [(plot, Example.of(view)) for number in rounds for plot, view in views_of(name, number, data, work)]


def image_pools(split: Split, data: Path, work: Path) -> dict[str, ExamplePool]:
    def examples(*names: str) -> list[Example]:
        allowed = {name: plots_for(split, name, data, work) for name in names}
        return [example for name in names for plot, example in _examples(name, data, work) if plot in allowed[name]]

    pools = {names[0]: ExamplePool(examples(*names), share) for names, share in DRAWN_SHARES.items()}
    pools["rough"] = ExamplePool(examples(*rough_sets(data)), ROUGH_SHARE)
    return pools | {name: ExamplePool(examples(name), *shares) for name, shares in OTHER_SHARES.items()}


def stand_pool(work: Path, share: float = 1.0) -> Pool:
    path = work / "samples" / "stands.npz"
    if not path.exists():
        save_samples(path, [make_stand(seed) for seed in range(STANDS)])
    return Pool(load_samples([path]), share, Variation(zoom=1.25, colour=0, height=0.1, drop=0), zoom=1.05)


def height_pools(split: Split, data: Path, work: Path, stands: float) -> list[Pool]:
    """The real plots' shares add up to 0.5, and `stands` is that of the generated ones."""
    varied = Variation(zoom=1.3, colour=0, height=0.5, drop=0)
    pools = [stand_pool(work, stands)]
    for name, share in {"teak": 0.14, "osbs": 0.12, "osbs-2019": 0.05, "mlbs": 0.12, "berlin-cir": 0.07}.items():
        allowed = plots_for(split, name, data, work)
        samples = [sample for sample in samples_of(name, data, work, CELL) if int(sample.group) in allowed]
        pools += [Pool(samples, share, varied, zoom=1.05)] if samples else []
    return pools
