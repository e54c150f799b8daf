"""Tunes the learning rate and the noise with Optuna, and prunes the trials that fall behind.

Run it with `python tune.py`, after `pip install optuna`. Trials are compared on the validation
split. Only the winner is scored on the test split, once, at the end.
"""

import tempfile

import optuna

import cmm_dist


def score(trial, settings):
    """Trains one run, and returns its last accuracy."""

    def report(row):
        if "eval/cell" in row:
            trial.report(row["eval/cell"], row["step"])
            if trial.should_prune():
                raise optuna.TrialPruned  # the run is saved and stopped before this reaches Optuna

    chosen = {
        "optim.lr": trial.suggest_float("optim.lr", 1e-4, 3e-2, log=True),
        "model.noise.sigma": trial.suggest_float("model.noise.sigma", 0, 0.1),
        "run.dir": f"{settings['run.dir']}/{trial.number}",
    }
    run = cmm_dist.train("demo", settings | chosen, callbacks=[report])
    assert run.eval_split == "validation", "settings must not be chosen on test puzzles"
    return run.metrics[-1]["eval/cell"]


if __name__ == "__main__":
    shards = cmm_dist.build_shards("data/tune", generate=True, size=4, count=2000, test_count=200)
    folder = tempfile.mkdtemp(prefix="tune-", dir=".")  # a new study needs new runs
    settings = {"data.path": shards, "run.dir": folder, "train.max_steps": 200}
    settings["run.eval_every"] = 40

    study = optuna.create_study(
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=0),
        pruner=optuna.pruners.MedianPruner(n_startup_trials=2),
    )
    study.optimize(lambda trial: score(trial, settings), n_trials=6)

    pruned = study.get_trials(states=[optuna.trial.TrialState.PRUNED])
    print(f"{len(pruned)} of {len(study.trials)} trials were pruned; the best: {study.best_params}")
    exact = cmm_dist.evaluate(f"{folder}/{study.best_trial.number}", shards)["exact"]
    print(f"exact on the test puzzles: {exact:.1%}")
