import pytest
from click.testing import CliRunner

from ssicd.cli import bench
from ssicd.errors import SsicdError
from ssicd.experiments import speed
from ssicd.testbed import office

PROMPT = office.Result(sent=3, delivered=3, recovered=0, delays_ms=[1, 1, 90], cores=1, dropped=0, slipped=0)


def test_without_namespaces_it_measures_the_receiver_and_gives_no_verdict(monkeypatch):
    def refuse():
        raise SsicdError("cannot make a network namespace")

    monkeypatch.setattr(bench, "SECONDS_A_LOAD", 0)
    monkeypatch.setattr(speed, "FRAMES", 4)
    monkeypatch.setattr(office, "Testbed", refuse)
    lines = CliRunner().invoke(bench.bench, catch_exceptions=False).output.splitlines()
    assert [" 100%" in line for line in lines[3:-4]] == [load.combined for load in speed.LOADS]
    assert "no verdict" in lines[-1] and "namespace" in lines[-1]


@pytest.mark.parametrize(
    ("crowded", "words"),
    [
        ({}, "keeps up with two radios in quiet and crowded air"),
        ({"dropped": 0.01}, "does not keep up with two radios in crowded air"),
        ({"delays_ms": [1, 50, 90]}, "does not keep up with two radios in crowded air"),
        ({"delivered": 0, "delays_ms": []}, "does not keep up with two radios in crowded air"),
        ({"slipped": 0.3}, "no verdict"),
    ],
)
def test_the_verdict_comes_from_the_whole_daemon(crowded, words):
    result = PROMPT._replace(**crowded)
    assert words in bench.verdict({"quiet": PROMPT, "crowded": result})
    assert len(str(result)) == len(office.HEADINGS)
