import pytest

from cmm_dist.cli import main
from cmm_dist.tools.sweep.expand import expand


def test_variants_grid_and_seeds_multiply_seed_by_seed(sweep_file, tmp_path):
    lines = """
seeds: [3, 4]
variants: {plain: , wide: {model: {hidden_size: 32}}}
grid: {optim.lr: [1e-4, 3e-4]}
"""
    found = [
        (job.run.path, job.config.run.seed, job.config.model.hidden_size, job.config.optim.lr)
        for job in expand(sweep_file(lines)).jobs
    ]
    assert found == [
        (tmp_path / f"out/{name}_optim.lr={lr}/seed-{seed}", seed, width, float(lr))
        for seed in (3, 4)
        for name, width in (("plain", 16), ("wide", 32))
        for lr in ("1e-4", "3e-4")
    ]


def test_a_cumulative_variant_builds_on_the_one_above_unless_it_names_another(sweep_file):
    lines = """
cumulative: true
variants:
  a: {model.h_cycles: 5}
  + b: {optim.betas: [0.5, 0.6]}
  + c: {model.h_cycles: 7, train.max_steps: null}
  d: {from: a, train.max_steps: 9}
  e: {from: null}
"""
    configs = [job.config for job in expand(sweep_file(lines)).jobs]
    assert [(c.model.h_cycles, c.optim.betas[0], c.train.max_steps) for c in configs] == [
        (5, 0.9, 6),
        (5, 0.5, 6),
        (7, 0.5, None),
        (5, 0.9, 9),
        (2, 0.9, 6),
    ]


def test_a_base_file_is_found_beside_the_sweep_file(tmp_path):
    (tmp_path / "mine.yaml").write_text("model: {hidden_size: 24}\nrun: {seed: 5}")
    (tmp_path / "sweep.yaml").write_text("base: mine.yaml\nout: somewhere")
    (job,) = expand(tmp_path / "sweep.yaml").jobs
    assert (job.config.model.hidden_size, job.config.run.dir) == (24, "somewhere/base/seed-5")


def test_no_name_leads_out_of_the_sweeps_folder(sweep_file, tmp_path):
    (job,) = expand(sweep_file("variants: {../../up: }")).jobs
    assert job.run.path.resolve().parents[1] == tmp_path / "out"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("variants: {a: , z: {optim.lrr: 1}}", "variant z: unknown setting optim.lrr"),
        ("grid: {optim.lr: [1e-3, -1]}", "optim.lr=-1"),
        ("grid: {optim.lr: 1e-3}", "needs a list"),
        ("grid: {optim.lr: [1, 2]}\nvariants: {a: {optim.lr: 3}}", "both in the grid and"),
        ("grid: {run.seed: [1, 2]}", "use `seeds:`"),
        (f"grid: {{optim.lr: {list(range(1, 502))}}}\nseeds: [0, 1]", "1,002 runs"),
        ("seeds: [1, 1]", "twice"),
        ("seeds: 3", "seeds: Input should be a valid list"),
        ("seed: [1]", "unknown key seed"),
        ("variants: {a b: , A/b: {optim.lr: 1}}", "share a folder"),
        ("variants: {a: {from: b}, b: }", "no variant above"),
        ("variants: {a: , z: {data.path: nowhere}}", "z, seed 0: there are no shards"),
        (
            "variants: {a: {model: {mixer: grid, activation: tanh}}}",
            "grid ignores model.activation",
        ),
        ("variants: {a: , z: {run.init_from: nowhere}}", "nowhere does not exist"),
        ("score: {limit: 0}", "score.limit"),
    ],
)
def test_one_mistake_anywhere_starts_no_run(sweep_file, tmp_path, capsys, lines, message):
    assert main(["sweep", str(sweep_file(lines))]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
