"""What the shell, the system and other libraries do to a command."""

import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import textwrap

import numpy as np
import pandas
import psutil
import pytest
from support import (
    COMMAND,
    LiveMarket,
    commonwatt,
    commonwatt_json,
    is_alive,
    read_table,
    wait_for,
    write_scenario,
)

from commonwatt_lab import Customer, Population, Scenario, paper_example, run, solve
from commonwatt_lab.cli import app

SOUND = {"a": "9*q - q^2", "b": "7*q - q^2"}


def with_python(folder, code, valuation="mine.py:value", rule=None):
    (folder / "mine.py").write_text(textwrap.dedent(code), encoding="utf-8")
    path = write_scenario(folder, {"b": "0*q", "a": valuation})
    path.write_text(path.read_text() + f'\nrule = "{rule}"' * bool(rule))
    return path


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_help_is_whole_in_a_narrow_code_page(encoding):
    names = [[], *([each.callback.__name__] for each in app.registered_commands)]
    script = f"""if True:
        import contextlib, sys
        from commonwatt_lab.cli import main
        for name in {names}:
            sys.argv[1:] = [*name, "--help"]
            with contextlib.suppress(SystemExit):
                main()"""
    env = os.environ | {"PYTHONIOENCODING": encoding, "COLUMNS": "80"}
    shown = subprocess.check_output([sys.executable, "-c", script], env=env).decode(encoding)
    assert shown.count("Usage:") == len(names)
    assert ("<bool>" in shown, "\\u" in shown) == (False, False)


def test_numpy_and_pandas_values_are_read_like_plain_ones(tmp_path):
    ids = np.array(["a", "b"])
    car = {"name": ids[0], "energy": np.float32(0), "power": np.int8(1), "from": np.str_("01:00")}
    scenario = Scenario(
        cost=np.array(["g^2", "g^2"]),
        periods=np.int64(2),
        seed=np.uint8(3),
        game=np.str_("incentive"),
        network={"groups": {ids[0]: {"customers": ids, np.str_("delay_ms"): np.int64(1)}}},
        events=[{"round": np.int64(99999), "do": np.str_("crash"), "customer": ids[1]}],
        customers=np.array(
            [
                Customer(ids[0], np.array(["6*q - q^2"] * 2), max=pandas.Series([9, 9])),
                Customer(ids[1], np.array([[0, 1], [1, 0]]), loads=[car | {"until": np.int64(2)}]),
                Customer(np.int64(7), np.str_("0*q"), min=np.array(0.0)),
            ]
        ),
        populations=[
            Population(
                np.str_("home"),
                np.str_("x*q - q^2"),
                count=np.int32(1),
                parameters={np.str_("x"): np.array([6, 6]), "y": np.str_("uniform(0, 1)")},
            )
        ],
    )
    for simulated in np.array([True, False]):
        result = run(scenario, simulated=simulated, trace=simulated, out=tmp_path, overwrite=True)
        assert [each.id for each in result.customers] == ["a", "b", "7", "home-1"]
        assert result.g == pytest.approx([2, 2])  # 6 − 2q = 2·2q
    assert solve(paper_example(np.arange(3)[2])).incentive.g == pytest.approx(2.076034)


@pytest.mark.slow
def test_utility_told_to_wait_for_three_never_bills_two(open_broker, start):
    env = {"COMMONWATT_BROKER": open_broker.url}
    utility = start("utility", "--customers", 3, "--once", env=env)

    def agent(name):
        process = start("agent", "--id", name, "--valuation", "7*q", env=env)
        wait_for(lambda: f"'{name}' joined" in utility.err)
        return process

    agent("gone").terminate()
    wait_for(lambda: "'gone' left" in utility.err)
    frozen = agent("frozen")
    frozen.send_signal(signal.SIGSTOP)
    agent("a"), agent("b")
    frozen.kill()
    wait_for(lambda: "waiting for 1 more customer" in utility.err)
    agent("c")
    assert utility.wait(60) == 0
    assert "with 3 customers" in utility.out


def test_ignored_interrupt_stays_ignored(start):
    def ignoring(*arguments):
        return start(*arguments, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN))

    market = LiveMarket(ignoring, "--no-dashboard")
    market.server.send_signal(signal.SIGINT)
    start("agent", "--id", "a", "--valuation", "7*q")
    assert market.settled("a")["g"] == pytest.approx(3)
    assert market.server.poll() is None


@pytest.mark.slow
def test_live_market_outlives_its_temporary_folder(start, tmp_path, broker):
    (temporary := tmp_path / "tmp").mkdir()

    def serve(*arguments):
        return start(*arguments, env={"TMPDIR": str(temporary)})

    market = LiveMarket(serve, write_scenario(tmp_path, SOUND), "--broker", broker)
    market.settled("a", "b")
    shutil.rmtree(temporary)
    for who, sign in [("utility", "the last settlement stands"), ("broker", "the broker is back")]:
        os.kill(market.pids()[who], signal.SIGKILL)
        wait_for(lambda sign=sign: sign in market.server.out)
    start("agent", "--id", "c", "--valuation", "0*q")
    market.settled("a", "b", "c")
    market.server.terminate()
    assert market.server.wait(60) == 0
    assert not list(market.folder.root.glob("commonwatt-*"))


def test_run_says_when_its_temporary_folder_was_removed(start, tmp_path):
    code = """import glob, os, shutil
def step(turn):
    for folder in glob.glob(os.environ["TMPDIR"] + "/commonwatt-*"):
        shutil.rmtree(folder)
    return turn.suggested"""
    scenario = with_python(tmp_path, code, "7*q", "mine.py:step")
    env = os.environ | {"TMPDIR": str(tmp_path)}
    failed = commonwatt_json("run", scenario, "--allow-python", status=1, env=env)
    assert "was removed during the run. Set TMPDIR" in failed["failure"]


@pytest.mark.parametrize("flags", [[], ["--simulated"]], ids=["mqtt", "simulated"])
def test_study_goes_on_when_its_output_is_closed(tmp_path, flags):
    code = "def step(turn):\n    print(turn.round)\n    return turn.suggested"
    with_python(tmp_path, code, "7*q", "mine.py:step")
    (tmp_path / "study.toml").write_text('scenario = "scenario.toml"\n[sweep]\nseed = [1, 2]')
    closed, pipe = os.pipe()
    os.close(closed)
    command = [*COMMAND, "study", "study.toml", "--out", "out", "--allow-python", *flags]
    status = subprocess.call(command, stdout=pipe, stderr=pipe, cwd=tmp_path)
    os.close(pipe)
    assert (status, list(read_table(tmp_path / "out/results.csv").g)) == (0, pytest.approx([3, 3]))


@pytest.mark.slow
def test_resumed_study_follows_all_that_its_python_reads(tmp_path):
    code = """
        import pathlib
        try:
            from extra import EXTRA
        except ImportError:
            EXTRA = 0
        HERE = pathlib.Path(__file__).parent
        GIFTS = 2 * (HERE / "gift.txt").exists() + 2 * len(list((HERE / "gifts").glob("*")))
        def value(q):
            import worth
            bonus = float(pathlib.Path(__file__).with_name("bonus.txt").read_text())
            return (worth.W + bonus + EXTRA + GIFTS) * q
    """
    (project := tmp_path / "project").mkdir()
    (project / "gifts").mkdir()
    with_python(project, code)
    (project / "study.toml").write_text('scenario = "scenario.toml"\n[set]\ndynamics = "probe"')

    def resumed(**edits):
        for name, text in edits.items():
            (project / name.replace("_", ".")).write_text(text)
        flags = "--simulated", "--allow-python", "--out", "out"
        return commonwatt_json("study", "study.toml", *flags, cwd=project)["cells"][0]["g"]

    assert resumed(bonus_txt="0") == 0  # the customer fails, for want of a module
    assert resumed(worth_py="W = 7") == pytest.approx(3)
    (result,) = project.glob("out/runs/*/result.json")
    made = result.stat().st_mtime_ns
    assert (resumed(), result.stat().st_mtime_ns) == (pytest.approx(3), made)
    assert resumed(worth_py="W = 9") == pytest.approx(4)
    assert resumed(bonus_txt="2") == pytest.approx(5)
    assert resumed(extra_py="EXTRA = 2") == pytest.approx(6)
    project = shutil.copytree(project, tmp_path / "copy")
    assert resumed(worth_py="W = 3") == pytest.approx(3)
    assert resumed(gift_txt="") == pytest.approx(4)
    assert resumed(**{"gifts/one": ""}) == pytest.approx(5)


@pytest.mark.parametrize("flags", [[], ["--simulated"]], ids=["mqtt", "simulated"])
def test_what_a_plugin_prints_is_shown_once(tmp_path, flags):
    code = "def step(turn):\n    print('größe', turn.round)\n    return turn.suggested"
    scenario = with_python(tmp_path, code, "7*q", "mine.py:step")
    done = commonwatt("run", scenario, "--allow-python", "--json", *flags)
    rounds = json.loads(done.stdout)["rounds"]
    printed = [line for line in done.stderr.splitlines() if "größe" in line]
    assert printed == [f"größe {number}" for number in range(2, rounds + 1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw",
    [
        "__import__('random').uniform(5, 15)",
        "np.random.uniform(5, 15)",
        "np.random.default_rng().uniform(5, 15)",
        "5 + hash('text') % 1000 / 100",
    ],
)
def test_plugin_that_draws_at_random_follows_the_seed(tmp_path, draw):
    imports = "import numpy as np\n" * ("np." in draw)
    (tmp_path / "mine.py").write_text(f"{imports}W = {draw}\ndef value(q): return W*q - 9*q*q")
    customers = [Customer(name, f"{tmp_path}/mine.py:value") for name in "ab"]

    def demands(seed, **options):
        result = run(Scenario(cost="g", customers=customers, seed=seed), **options)
        assert result.converged, result.failure
        return [each.q for each in result.customers]

    first = demands(1)
    assert first == demands(1, simulated=True)
    if "hash" not in draw:
        assert len({*first, *demands(2, simulated=True)}) == 4


def test_plugin_that_cannot_be_seeded_is_named_as_the_cause(tmp_path):
    code = "import secrets\nW = 5 + secrets.randbits(30) / 1e8\ndef value(q): return W*q - q*q"
    flags = "--allow-python", "--simulated"
    failure = commonwatt_json("run", with_python(tmp_path, code), *flags, status=1)["failure"]
    assert "mine.py:value gives other values each time it is loaded" in failure


SCRIPT = """from commonwatt_lab import Customer, Scenario, run, solve
print("load", __import__("os").getpid(), file=open("loads", "a"), flush=True)
def value(q): return 7*q
def step(turn): return turn.suggested
{guard}print({call}(Scenario(cost="g^2 + g", customers=[Customer("a", {customer})])))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "customer"),
    [
        ("run", '__file__ + ":value"'),
        ("solve", '__file__ + ":value"'),
        ("run", '"7*q", rule=__file__ + ":step"'),
    ],
)
def test_script_with_no_main_guard_is_told_to_add_one(tmp_path, call, customer):
    def execute(guard):
        (tmp_path / "mine.py").write_text(SCRIPT.format(guard=guard, call=call, customer=customer))
        command = [sys.executable, "mine.py"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    refused = execute("")
    assert refused.returncode == 1
    assert "mine.py, line 5: this file is loaded again" in refused.stderr
    assert (tmp_path / "loads").read_text().count("load") == 2
    assert re.search(r" 3( incentive)?>", execute('if __name__ == "__main__": ').stdout)


def test_plugin_in_a_long_call_ends_with_its_customer(tmp_path, start):
    code = "import os, time\nopen('pid', 'w').write(f'{os.getpid()} ')\ntime.sleep(300)"
    (tmp_path / "mine.py").write_text(code)
    agent = start("agent", "--valuation", "mine.py:value", cwd=tmp_path)
    pid = wait_for(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
    host = psutil.Process(int(pid))
    agent.kill()
    wait_for(lambda: not is_alive(host))


@pytest.mark.alone
def test_pause_of_all_processes_drops_nobody(tmp_path, start):
    """The pause is longer than a plug-in's call may take, and than a customer may be silent."""
    code = """
        import os, time
        def step(turn):
            if turn.round == 3:
                open("inside", "w").close()
                while not os.path.exists("resumed"):
                    time.sleep(0.01)
            return turn.suggested
    """
    scenario = with_python(tmp_path, code, "7*q", "mine.py:step")
    job = start("run", scenario, "--allow-python", "--drop-after-s", 4, cwd=tmp_path)
    wait_for((tmp_path / "inside").exists)
    everyone = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
    for process in everyone:
        process.suspend()
    with pytest.raises(subprocess.TimeoutExpired):
        job.wait(7)
    (tmp_path / "resumed").touch()
    for process in random.Random(0).sample(everyone, len(everyone)):
        process.resume()
    assert job.wait(60) == 0
    assert ("Departed" in job.out, "3.000000" in job.out) == (False, True)
