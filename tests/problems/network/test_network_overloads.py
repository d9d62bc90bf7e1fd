"""The search for failures that overload a link."""

import json
import shutil
from pathlib import Path

import networkx as nx
from support import FIXTURES

import bluemoon as bm
from bluemoon.problems.events import cut_search


def test_a_checkpoint_of_the_search_without_a_screen_is_served(tmp_path, monkeypatch):
    monkeypatch.setattr(cut_search, "_MOST_LISTED", 40)
    file = Path(shutil.copy(FIXTURES / "checkpoint-1-unscreened.json", tmp_path))
    graph = nx.MultiGraph(nx.relabel_nodes(nx.circulant_graph(14, [1, 3]), str))
    graph.add_edge("0", "1")
    demands = {(str(a), str(b)): 1.0 + a % 3 for a in range(14) if (b := (a * 5 + 3) % 14) != a}
    before = json.loads(file.read_text())
    results = bm.network_risk(graph, demands, failure_probability=1e-5, headroom=1.5, checkpoint=file)
    after = json.loads(file.read_text())
    assert {(result.status, result.seed) for result in results} == {("converged", 3)}
    assert after["estimations"] == before["estimations"] and after["answers"].items() >= before["answers"].items()
    assert len(after["answers"]) <= len(before["answers"]) + 4  # rounding may change the last draws
