"""What reaches a training step: the Grain pipeline and the latent cache."""

import dataclasses
from types import SimpleNamespace

import grain
import numpy as np
import pytest
from etils import epath
from stand_in import surveyed
from tiny import write_pairs

from bbdm_jax import UserError
from bbdm_jax.config.schema import DataSettings
from bbdm_jax.data import latent_cache, pipeline
from bbdm_jax.data.examples import Examples
from bbdm_jax.data.latent_cache import Encoder, LatentCache
from bbdm_jax.data.opening import open_dataset

NUMBERS = pipeline.Source(10, lambda i, rng: {"i": np.int32(i), "draw": rng.random() if rng else 0.0})


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_pairs(tmp_path_factory.mktemp("data"))


def examples_of(data, **options):
    spec = DataSettings(path=str(data), **options)
    dataset = open_dataset(spec)
    return Examples(dataset.train, *surveyed(dataset, spec))


def counting_encoder(calls, domains=("source", "target"), identity="one"):
    """Its latents are the images themselves."""

    def encode(images):
        calls.append(len(images["target"]))
        return {domain: images[domain] for domain in domains}

    return Encoder(encode, 8, dict.fromkeys(domains, (8, 8, 3)), identity)


def test_each_epoch_has_every_example_once_and_a_resumed_run_sees_the_same_batches():
    batches = list(pipeline.training_batches(NUMBERS, 4, seed=1, start=0, stop=5))
    first, second = np.concatenate([batch["i"] for batch in batches]).reshape(2, 10).tolist()
    assert sorted(first) == sorted(second) == list(range(10)) and first != second
    np.testing.assert_equal(list(pipeline.training_batches(NUMBERS, 4, seed=1, start=3, stop=5)), batches[3:])


def epochs_of(count, feed=pipeline.training_batches, seed=1, epochs=3):
    def index(i, *_):
        return np.int32(i)

    source = pipeline.Source(count, index, table=SimpleNamespace(draw=index))
    return np.stack(list(feed(source, count, seed, 0, epochs))).tolist()


@pytest.mark.parametrize("feed", [pipeline.training_batches, pipeline.training_draws])
@pytest.mark.parametrize("count", [1, 6, 63])
def test_a_few_examples_do_not_pay_for_grains_shuffle_in_every_epoch(count, feed, monkeypatch):
    monkeypatch.delattr(grain.MapDataset, "shuffle")
    epochs = epochs_of(count, feed) + epochs_of(count, feed, seed=2)
    assert all(sorted(epoch) == list(range(count)) for epoch in epochs)
    assert count == 1 or len(set(map(tuple, epochs))) == len(epochs)


def test_larger_sets_keep_grains_order():
    order = grain.MapDataset.range(64).shuffle(1).repeat()
    assert np.ravel(epochs_of(64)).tolist() == [order[slot] for slot in range(3 * 64)]


def test_validation_pads_its_last_batch_and_drops_nothing():
    indices = [indices for _, indices in pipeline.validation_batches(NUMBERS, 4)]
    assert np.concatenate(indices).tolist() == [*range(10), -1, -1]


def test_both_sides_get_the_same_flip_and_crop(data):
    source = pipeline.image_source(examples_of(data, size="4", fit="crop"))
    drawn = [source.load(0, np.random.default_rng(seed)) for seed in range(8)]
    assert len({example["source"].tobytes() for example in drawn}) > 4
    for example in drawn:
        np.testing.assert_allclose(example["target"], -example["source"], atol=1e-6)


def test_the_encoder_runs_once_for_each_image_and_flip(data, tmp_path, monkeypatch):
    monkeypatch.setattr(latent_cache, "SHARD_RECORDS", 32)
    calls, examples = [], examples_of(data)
    for _ in range(2):
        cache = LatentCache(epath.Path(tmp_path), examples, counting_encoder(calls), augment=True)
        cache.build()
    seen = {cache.source().load(39, np.random.default_rng(seed))["target"].tobytes() for seed in range(10)}
    assert seen == {examples.load(39, flip=flip)[1].tobytes() for flip in (False, True)}
    assert sum(calls) == 2 * len(examples)
    targets = np.stack([examples.load(i)[1] for i in range(len(examples))])
    np.testing.assert_allclose(cache.statistics()["target_std"], targets.std((0, 1, 2)), rtol=1e-4)


def test_the_key_follows_data_preprocessing_and_vqgan(data, tmp_path):
    examples, encoder = examples_of(data), counting_encoder([])
    variants = [
        (examples, encoder),
        (examples, dataclasses.replace(encoder, identity="two")),
        (examples_of(data, reverse=True), encoder),
        (examples_of(data, flip=False), encoder),
        (examples_of(write_pairs(tmp_path, first=50)), encoder),
    ]
    assert len({LatentCache(epath.Path("root"), *variant, True).folder for variant in variants}) == 5


def test_a_damaged_shard_is_named_and_made_again(data, tmp_path):
    cache = LatentCache(epath.Path(tmp_path), examples_of(data), counting_encoder([]), augment=False)
    cache.build()
    before, shard = cache.read(0), next(tmp_path.glob("*/*.latents"))
    shard.write_bytes(b"oops" + shard.read_bytes()[4:])
    with pytest.raises(UserError, match=shard.name):
        cache.read(0)
    cache.build()
    np.testing.assert_equal(cache.read(0), before)


def test_inpainting_gets_a_fresh_hole_in_the_cached_target(data, tmp_path):
    examples = examples_of(data, task="inpainting", layout="side_by_side")
    cache = LatentCache(epath.Path(tmp_path), examples, counting_encoder([], ("target",)), augment=True)
    cache.build()
    drawn = [cache.source().load(0, np.random.default_rng(seed)) for seed in range(8)]
    holes = [(example["source_image"] != example["target"]).any(-1) for example in drawn]
    assert len({hole.tobytes() for hole in holes}) > 4
    assert all(0.25 <= hole.mean() <= 0.5 for hole in holes)


@pytest.mark.parametrize(("size", "quarters"), [("8", {0, 1, 2, 3}), ("8x4", {0, 2})])
def test_both_sides_turn_together_and_only_in_the_early_steps(data, size, quarters):
    def batches(turns, start=0):
        source = pipeline.image_source(examples_of(data, size=size, turns=turns))
        return list(pipeline.training_batches(source, 8, 0, start, 10))

    def turn(turned, plain, row):
        for k in range(4):
            if all(np.array_equal(turned[side][row], np.rot90(plain[side][row], k)) for side in plain):
                return k
        return None

    early = batches("early")
    found = [{turn(*both, row) for row in range(8)} for both in zip(early, batches("never"), strict=True)]
    assert set().union(*found[:7]) == quarters and found[6] != {0} and found[7:] == [{0}] * 3
    assert np.array_equal(batches("early", 7)[0]["target"], early[7]["target"])
