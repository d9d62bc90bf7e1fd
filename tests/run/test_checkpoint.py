import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from scipy.stats import norm
from stored_questions import BOUNDS, OTHERS, STORED, SUMMED, TOP, WALK
from support import EXAMPLES, FALSE_ALARM, FIXTURES, assert_right, exact_probability

import bluemoon as bm
from bluemoon.cli.main import run

TANDEM, OVERFLOW = EXAMPLES / "tandem.prism", "P=? [ q2>0 U q2=CAP ]"


def check(cap=8, property=OVERFLOW, **options):
    return bm.check(TANDEM, property, constants={"CAP": cap}, **options)


def answer(result):
    return (result if isinstance(result, dict) else result.to_dict()) | {"seconds": None}


def batches_in(file):
    estimations = json.loads(file.read_text())["estimations"].values() if file.exists() else ()
    return sum(run["position"]["batches"] for each in estimations for run in each["runs"].values())


def test_a_killed_run_goes_on_to_the_answer_of_an_unbroken_one(tmp_path):
    file = tmp_path / "run.json"
    words = [
        "check",
        TANDEM,
        "-c",
        "CAP=12",
        "-p",
        OVERFLOW,
        "--rel-error=0.02",
        "--method=restart",
        "--workers=1",
        "--json",
    ]
    command = [sys.executable, "-m", "bluemoon", *words, "--checkpoint", file]
    # It saves without the usual pause, or a quick machine would finish before the first save.
    eager = "import sys, bluemoon.run.checkpoint as c, bluemoon.cli.main as m; c._LEAST_PAUSE = 0; m.run(sys.argv[1:])"
    with subprocess.Popen([sys.executable, "-c", eager, *command[3:]], stdout=subprocess.PIPE) as first:
        while not batches_in(file) and first.poll() is None:
            time.sleep(0.02)
        first.kill()
        assert not first.stdout.read()
    (resumed,) = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["results"]
    assert answer(resumed) == answer(check(12, rel_error=0.02, method="restart", seed=resumed["seed"]))


@pytest.mark.parametrize(("cap", "method"), [(4, "monte-carlo"), (5, "restart")])
def test_a_tighter_error_carries_the_same_samples_on(tmp_path, cap, method):
    file, options = tmp_path / "run.json", {"method": method, "seed": 1}
    check(cap, checkpoint=file, rel_error=0.02, **options)
    before = batches_in(file)
    tighter = check(cap, checkpoint=file, rel_error=0.01, **options)
    assert 0 < before < batches_in(file) and answer(tighter) == answer(check(cap, rel_error=0.01, **options))


def test_samples_of_another_tuning_are_kept(tmp_path):
    options = {"checkpoint": tmp_path / "run.json", "method": "cross-entropy", "confidence": 1 - FALSE_ALARM, "seed": 1}
    first, second = check(rel_error=0.02, **options), check(rel_error=0.01, **options)
    assert second.diagnostics["convergence"][0] == first.diagnostics["convergence"][0]
    assert second.interval[0] <= exact_probability(TANDEM.read_text(), OVERFLOW, CAP=8) <= second.interval[1]


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (str, {"cap": 9}, "another model"),
        (str, {"property": "P=? [ F<=1 q2=CAP ]"}, "another model"),
        (str, {"seed": 2}, "seed 1"),
        (lambda text: text[:-9], {}, "damaged"),
        (lambda text: text.replace('"seed": 1', '"seed": 3'), {}, "damaged"),
        (lambda text: text.replace('checkpoint": 1', 'checkpoint": 99'), {}, "later release"),
        (lambda text: "ctmc", {}, "some other file"),
    ],
)
def test_another_checkpoint_is_refused_and_left_alone(tmp_path, change, options, words):
    file = tmp_path / "run.json"
    check(checkpoint=file, seed=1)
    file.write_text(text := change(file.read_text()))
    with pytest.raises(bm.InvalidInputError, match=words):
        check(checkpoint=file, **options)
    assert file.read_text() == text and list(tmp_path.iterdir()) == [file]


def test_a_function_is_not_called_again_for_what_is_kept(tmp_path):
    calls, shift, file = [], [0], tmp_path / "run.json"

    def limit_state(x):
        calls.append(len(x))
        return 5 + shift[0] - x

    stopped = bm.failure_probability(limit_state, {"x": norm()}, checkpoint=file, seed=1, rel_error=0.2)
    calls.clear()
    resumed = bm.failure_probability(limit_state, {"x": norm()}, checkpoint=file)
    assert sum(calls) < resumed.calls - stopped.calls / 2
    assert answer(resumed) == answer(bm.failure_probability(limit_state, {"x": norm()}, seed=1))
    shift[0] = 1
    for changed in (limit_state, lambda x: 5 - x):
        with pytest.raises(bm.InvalidInputError, match="left as it is"):
            bm.failure_probability(changed, {"x": norm()}, checkpoint=file)


@pytest.mark.parametrize(
    "ask",
    [
        lambda **options: bm.network_risk(EXAMPLES / "ring-links.csv", EXAMPLES / "ring-demands.csv", **options),
        lambda **options: check(5, [OVERFLOW, "P=? [ F<=#9 q1=CAP ]"], method="mixture", **options),
        lambda **options: check([5, 6], **options),
    ],
)
def test_several_results_repeat_without_a_seed(tmp_path, ask):
    first, second = (ask(checkpoint=tmp_path / "run.json") for _ in range(2))
    assert list(map(answer, first)) == list(map(answer, second))


@pytest.mark.parametrize(
    ("kind", "property", "method", "exact"),
    [
        ("counts", "P=? [ F x=N ]", "monte-carlo", 2 / 242),
        ("weighted", "P=? [ F x=N ]", "restart", 2 / 242),
        ("mean", "R=? [ F x=0 | x=N ]", "monte-carlo", 2 - 20 / 242),
    ],
)
def test_format_1_opens_whole(tmp_path, kind, property, method, exact):
    file = Path(shutil.copy(FIXTURES / f"checkpoint-1-{kind}.json", tmp_path))
    ((_, stored),) = json.loads(file.read_text())["estimations"].items()
    options = {"method": method, "checkpoint": file, "confidence": 1 - FALSE_ALARM}
    result = bm.check(FIXTURES / "walk.prism", property, rel_error=stored["aim"][0], **options).to_dict()
    assert all(result.get(key) == value for key, value in stored["result"].items())
    tighter = bm.check(FIXTURES / "walk.prism", property, rel_error=0.8 * stored["aim"][0], **options)
    assert tighter.diagnostics["convergence"][0] == stored["result"]["diagnostics"]["convergence"][0]
    assert tighter.interval[0] <= exact <= tighter.interval[1]


def test_bounds_on_a_network_go_on_with_the_search_that_they_began_with(tmp_path):
    file = Path(shutil.copy(FIXTURES / "checkpoint-1-network-bounds.json", tmp_path))
    stored, demands = file.read_text(), [("a", "b", 2), ("c", "b", 2)]
    ranges = {"capacity": 3, "failure_probability": (1e-3, 2e-3)}
    bounds, _ = bm.network_risk(FIXTURES / "triangle.csv", demands, checkpoint=file, **ranges)
    assert (bounds.upper.estimate, bounds.upper.runs) == (pytest.approx(0.003992008), 5120)
    assert file.read_text() == stored


def test_the_calls_of_format_1_are_served(tmp_path):
    file = Path(shutil.copy(FIXTURES / "checkpoint-1-network.json", tmp_path))
    stored = json.loads(file.read_text())
    (flow,) = bm.network_risk(FIXTURES / "triangle.csv", [("a", "b", 1)], checkpoint=file)
    assert flow.estimate == pytest.approx(0.019) and flow.seed == stored["seed"]
    assert stored["answers"] and json.loads(file.read_text())["answers"] == stored["answers"]


def test_the_calls_of_the_wider_search_are_served(tmp_path):
    """A change to the points that a function's run asks for must leave a way to replay this one."""
    file = Path(shutil.copy(FIXTURES / "checkpoint-1-search.json", tmp_path))
    result = bm.failure_probability(lambda x: {"high": 2.5 - x, "low": 9 + x}, {"x": norm()}, checkpoint=file)
    assert (result.estimate, result.calls) == (pytest.approx(0.0060111427, rel=1e-6), 3126) and not result.warnings


def stored_results(name):
    return json.loads((STORED / "results.json").read_text())[name]


def sides(answers):
    return [each.get(side, each) for each in answers for side in ("lower", "upper")]


def figures(results):
    return [figure for result in results for figure in (result["estimate"], *result["interval"])]


def runs_in(file):
    return [run for each in json.loads(file.read_text())["estimations"].values() for run in each["runs"].values()]


def samples_in(run):
    sums = run["tally"]
    return sums.get("decided", sums.get("values", sums))["count"]


@pytest.mark.parametrize("name", [*SUMMED, *OTHERS])
def test_release_bbbcfad_gives_back_its_finished_results(tmp_path, name):
    file, ask = shutil.copy(STORED / f"{name}.json", tmp_path), OTHERS.get(name) or SUMMED[name][0]
    found = ask(checkpoint=file, rel_error=0.2)
    found = sides([each.to_dict() for each in (found if isinstance(found, list) else [found])])
    stored = sides(stored_results(name))
    assert figures(found) == pytest.approx(figures(stored), rel=1e-6, abs=0)
    for key in ("status", "method", "runs", "seed"):
        assert [each[key] for each in found] == [each[key] for each in stored]
    answers = json.loads((STORED / f"{name}.json").read_text())["answers"]
    assert answers.items() <= json.loads(Path(file).read_text())["answers"].items()


def test_release_bbbcfad_gives_back_its_bounds(tmp_path, capsys):
    assert run([*BOUNDS, "--checkpoint", shutil.copy(STORED / "bounds.json", tmp_path)]) == 0
    (found,), (stored,) = json.loads(capsys.readouterr().out)["results"], stored_results("bounds")
    for side in ("lower", "upper"):
        assert (found[side]["estimate"], found[side]["at"]) == (stored[side]["estimate"], stored[side]["at"])


@pytest.mark.parametrize("name", SUMMED)
def test_release_bbbcfad_keeps_its_unfinished_samples(tmp_path, name):
    """The error is looser than that of the stored run, so the tuning differs from the one that drew the samples."""
    file, (ask, exact) = Path(shutil.copy(STORED / f"{name}-unfinished.json", tmp_path)), SUMMED[name]
    (before,) = [run for run in runs_in(file) if not run["abandoned"]]
    result = ask(checkpoint=file, confidence=1 - FALSE_ALARM, rel_error=0.2)
    assert_right(result, exact)
    assert samples_in(before) > 0
    assert result.guarantee == "exact" or result.diagnostics["convergence"][-1][0] > samples_in(before)
    assert any(run["kind"] == before["kind"] and samples_in(run) >= samples_in(before) for run in runs_in(file))


def test_samples_of_a_method_that_is_no_longer_chosen_stay_in_the_file(tmp_path):
    options = {"checkpoint": tmp_path / "run.json", "constants": {"N": 12}, "seed": 1}
    assert bm.check(WALK, TOP, rel_error=0.5, state_graph="off", **options).method == "monte-carlo"
    (plain,) = runs_in(options["checkpoint"])
    assert bm.check(WALK, TOP, rel_error=0.05, **options).method != "monte-carlo"
    assert plain in runs_in(options["checkpoint"])
