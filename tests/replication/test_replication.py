"""The generators, the two tables and the command line."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import make, model
from numpy.testing import assert_allclose

from dyadic_dml import __version__, datasets
from dyadic_dml.exceptions import DataError, DataWarning
from dyadic_dml.replication import _checkpoint, _montecarlo, fta_table, simulation_table
from dyadic_dml.replication._cli import main

TWO_DRAWS = {"draws": 2, "crossfit": ["within"], "progress": False}


def test_the_generator_has_the_papers_moments_and_coefficients():
    frames = [datasets.make_logit(16, 6, rng=seed) for seed in range(300)]
    values = np.stack([frame.iloc[:, 3:] for frame in frames])
    sigma = 5.0 ** -abs(np.subtract.outer(range(7), range(7)))
    assert_allclose(np.einsum("sra,srb->ab", values, values) / (300 * 240), sigma / 3, atol=0.015)
    # Rows 0 and 1 of each block of 15 share one node.
    assert_allclose(np.mean(values[:, ::15] * values[:, 1::15]), 1 / 9, atol=0.01)
    stacked = pd.concat(
        [
            f.assign(node_i=f["node_i"] + 16 * k, node_j=f["node_j"] + 16 * k)
            for k, f in enumerate(frames)
        ]
    )
    fit = model("logit", stacked, "y ~ d + x1 + x2 + x3 + x4 + x5", controls=None).fit()
    assert (abs(fit.params - [0, 1, -1, 0.5, -0.25, 0.125, 0]) < 3 * fit.bse).all()


def test_the_generators_options():
    assert_allclose(
        make("logit", 400, link_rate=0.02, node_effects=False, confounding=0.5)["y"].mean(),
        0.02,
        rtol=0.05,
    )
    sparse = make("ols", 200, observed=0.3, directed=False)
    assert (sparse["node_i"] < sparse["node_j"]).all()
    assert_allclose(len(sparse), 0.3 * 19900, rtol=0.05)
    data = make("iv", 150, node_effects=False, theta=2)
    assert abs(model("iv", data).fit(method="mle", cov_type="HC0").params["d"] - 2) < 0.02
    assert model("ols", data).fit(method="mle", cov_type="HC0").params["d"] > 2.2


def test_statistics_of_draws():
    found = _montecarlo.describe(
        np.array([[0, 1.1, 0.1], [1, 0.82, 0.1], [0, 1.5, 0.1], [0, np.nan, np.nan]]), 1
    )
    assert_allclose([found["Bias"], found["RMSE"]], [0.14, np.sqrt((0.01 + 0.0324 + 0.25) / 3)])
    assert [found[k] for k in ("90%", "95%", "Failed", "Warned", "Q50")] == [0.25, 0.5, 1, 1, 1.1]


def test_a_simulation_resumes_with_nothing_lost(tmp_path, monkeypatch):
    path, made, original = tmp_path / "draws.jsonl", [], _montecarlo._draw
    whole = simulation_table(**TWO_DRAWS)

    def draw(shared, task):
        made.append(task)
        if len(made) == 6:
            raise KeyboardInterrupt
        return original(shared, task)

    monkeypatch.setattr(_montecarlo, "_draw", draw)
    with pytest.raises(KeyboardInterrupt):
        simulation_table(**TWO_DRAWS, checkpoint=path)
    with path.open("a") as file:
        file.write('{"row": "logit N=')
    assert simulation_table(**TWO_DRAWS, checkpoint=path).equals(whole)
    assert simulation_table(**TWO_DRAWS, checkpoint=path).equals(whole)
    assert len(made) == 8 + 1
    with pytest.raises(DataError, match="seed 0"):
        simulation_table(**TWO_DRAWS, checkpoint=path, seed=1)


@pytest.mark.filterwarnings("ignore:.*was started by")
def test_a_format_1_checkpoint_opens_whole(tmp_path, monkeypatch):
    path = Path(
        shutil.copy(Path(__file__).parents[1] / "fixtures" / "checkpoint_1.jsonl", tmp_path)
    )
    records = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    monkeypatch.setattr(_montecarlo, "_draw", None)
    table = simulation_table(2, checkpoint=path)
    stored = [r["values"][1] for r in records if r["row"] == "logit N=50 p=25: iid K=5"]
    assert (len(table), table.loc[0, "Mean"]) == (20, np.mean(stored))
    assert table.loc[8, ["Method", "Published RMSE"]].tolist() == ["Dyadic DML", 0.474]
    monkeypatch.setattr(_checkpoint, "__version__", "99")
    with pytest.warns(DataWarning, match="may differ"):
        simulation_table(2, checkpoint=path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n", "not a simulation checkpoint"),
        ('{"dyadic_dml_checkpoint": 99, "seed": 0, "version": "9"}\n', "Upgrade"),
        (
            f'{{"dyadic_dml_checkpoint": 1, "seed": 0, "version": "{__version__}"}}\nx\n',
            "Line 2",
        ),
    ],
)
def test_other_files_are_refused_and_left_alone(tmp_path, content, message):
    (tmp_path / "file").write_text(content)
    with pytest.raises(DataError, match=message):
        simulation_table(2, checkpoint=tmp_path / "file")
    assert (tmp_path / "file").read_text() == content


@pytest.mark.filterwarnings("ignore::dyadic_dml.exceptions.DyadicWarning")
def test_the_synthetic_table_recovers_its_truth():
    made = fta_table(n_rep=2, all_pairs=True)
    assert [fit.n_folds for fit in made.results.values()] == [None, None, 5, 10, 5, 10, 5]
    for column in ("(V)", "(VI)", "(VII)"):
        fit = made.results[column]
        for name, truth in made.data.truth.items():
            assert abs(fit.params[name] - truth) < 3 * fit.bse[name]
            assert f"{fit.bse[name]:.3f}" in str(made)
    assert "published" not in str(made)


@pytest.mark.filterwarnings("default::dyadic_dml.exceptions.DyadicWarning")
def test_the_fta_command(tmp_path, capsys):
    assert (
        main(["fta", "--n-rep", "1", "--n-jobs", "1", "--output", str(tmp_path / "new" / "t.tex")])
        == 0
    )
    printed = capsys.readouterr().out
    assert "SYNTHETIC" in printed
    assert "--data" in printed
    assert "SYNTHETIC" in (tmp_path / "new" / "t.tex").read_text()


@pytest.mark.filterwarnings("default")
def test_the_fta_command_does_not_warn_of_what_its_footer_says(tmp_path, capsys, public_data):
    options = ["--data", str(public_data / "fta"), "--n-rep", "3", "--n-jobs", "1"]
    assert main(["fta", *options, "--output", str(tmp_path / "fta.tex")]) == 0
    captured = capsys.readouterr()
    assert "146 perfectly predicted pairs" in captured.out
    assert captured.err == ""


def test_the_simulate_command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", "--draws", "2", "--crossfit", "within", "--n-jobs", "1"]) == 0
    captured = capsys.readouterr()
    assert captured.out.count("published") == 8
    assert captured.err == ""
    assert len((tmp_path / "output" / "table1.csv").read_text().splitlines()) == 9


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["fta", "--data", "absent.csv"], "absent.csv"),
        (["fta", "--n-rep", "0"], "--n-rep 0"),
        (["fta", "--baseline-year", "1800"], "1800"),
        (["simulate", "--draws", "1"], "--draws 1"),
        (["simulate", "--checkpoint", "old.tex"], "not a simulation checkpoint"),
    ],
)
def test_a_failure_is_one_line_and_leaves_the_old_output(
    tmp_path, capsys, monkeypatch, arguments, reason
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.tex").write_text("old")
    assert main([*arguments, "--output", "old.tex"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert reason in line
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
