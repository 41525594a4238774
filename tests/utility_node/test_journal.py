"""The journal on disk: kills at any instant, versions, damage, and the first release's files."""

import json
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pytest
from support import ROOT

from commonwatt import RunError
from commonwatt.market_folder import MarketFolder
from commonwatt_lab import paper_example, run
from commonwatt_lab.runtime.launcher import resources
from utility_node.storage.journal import Journal
from utility_node.storage.records import Records

# Settles as fast as it can, and says so only when the bills could go out.
WRITER = """
import itertools, pathlib, sys, uuid
from commonwatt.economics.billing import Accounts
from commonwatt.market_folder import MarketFolder
from commonwatt.protocol.messages import Bill
from utility_node.storage.journal import Journal
from utility_node.events import Concluded
from utility_node.storage.records import Records
from utility_node.settings import Settings
folder = MarketFolder(pathlib.Path(sys.argv[1]))
journal = Journal(folder.results / "journal.sqlite")
records = Records(folder, journal)
ids, ones = [f"{n:03}" for n in range(200)], [1.0] * 200
while True:
    token = uuid.uuid4().hex
    bill = Bill(negotiation=token, q=1, g=200, price=1, incentive=1, payment=1)
    accounts = Accounts(200, 1, 200, 0, ones, ones)
    outcome = Concluded(None, Settings("g"), 1, ids, ones, accounts, token, "", {"007": bill})
    journal.note(outcome)
    records.note(outcome)
    print(token, flush=True)
"""


@pytest.mark.slow
def test_kills_in_mid_write_lose_and_double_nothing(tmp_path):
    folder, dice, billed = MarketFolder(tmp_path), random.Random(0), []
    folder.results.mkdir()
    for _ in range(8):
        with subprocess.Popen(
            [sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE, text=True
        ) as writer:
            billed.append(writer.stdout.readline().strip())
            time.sleep(dice.uniform(0, 0.03))  # picks the instant, and waits for nothing
            writer.kill()
            billed += writer.stdout.read().split()
    with closing(Journal(folder.results / "journal.sqlite")) as journal:
        Records(folder, journal)
        records = [journal.settlement(number + 1) for number in range(journal.last_number)]
        assert len(journal.owed("007")) == len(records)
    tokens = [record["negotiation"] for record in records]
    assert [token for token in tokens if token in billed] == billed
    assert {len(record["customers"]) for record in records} == {200}
    files = [json.loads(path.read_text()) for path in sorted(folder.settlements.glob("*.json"))]
    assert files == [{"format": 1, **record} for record in records]


def test_market_of_the_first_release_gets_a_journal(tmp_path):
    folder = MarketFolder(shutil.copytree(ROOT / "tests/stored/market-1", tmp_path / "market"))
    stored = json.loads((folder.settlements / "000001.json").read_text())
    with closing(Journal(folder.results / "journal.sqlite")) as journal:
        Records(folder, journal)
        assert {"format": 1, **journal.settlement(1)} == stored
        assert journal.owed(stored["customers"][0]["id"]) == []


def test_journal_of_format_1_opens_whole(tmp_path):
    """The stored file must never be edited: it stands for what users have saved."""
    with closing(Journal(shutil.copy(ROOT / "tests/stored/journal-1.sqlite", tmp_path))) as journal:
        assert [each["q"] for each in journal.settlement(1)["customers"]] == pytest.approx(
            [5 / 3, 2 / 3]
        )
        assert (journal.recall().members, journal.owed("a")) == (["a", "b"], [])
        assert [bill.q for bill in journal.owed("b")] == pytest.approx([2 / 3])


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("PRAGMA user_version = 2", "written by a later commonwatt"),
        ("PRAGMA application_id = 7", "not a commonwatt journal"),
        (None, "is damaged"),
    ],
)
def test_foreign_journal_is_refused_untouched(tmp_path, script, message):
    path = tmp_path / "journal.sqlite"
    Journal(path).close()
    if script:
        with closing(sqlite3.connect(path)) as database:
            database.execute(script)
    else:
        path.write_bytes(b"not a database" * 100)
    content = path.read_bytes()
    with pytest.raises(RunError, match=message):
        Journal(path)
    assert path.read_bytes() == content


def test_too_little_memory_is_refused_before_anything_starts(tmp_path, monkeypatch):
    files = {
        "proc/meminfo": "MemAvailable:   8000000 kB\nSwapFree:   0 kB\n",
        "proc/self/cgroup": "0::/outer/inner\n",
        "sys/fs/cgroup/outer/inner/memory.max": "max\n",
        "sys/fs/cgroup/outer/inner/memory.stat": "anon 1\n",
        "sys/fs/cgroup/outer/memory.max": f"{300 * 2**20}\n",
        "sys/fs/cgroup/outer/memory.stat": f"anon {100 * 2**20}\nfile {150 * 2**20}\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    free = resources.free_memory(tmp_path)
    monkeypatch.setattr(resources, "free_memory", lambda: free)
    with pytest.raises(RunError, match=r"100 processes need .* and 200 MiB are free"):
        run(paper_example(100))
