"""The steps from a TensorFlow network to the graph that the engines run, in order."""

from pathembed.model.errors import NotCompilableError
from pathembed.model.graph import fuse
from pathembed.model.graph.build import rewrite
from pathembed.model.graph.hlo_export import export_hlo
from pathembed.model.graph.hlo_module import read_module
from pathembed.model.graph.node import Node, in_order
from pathembed.model.graph.prune import prune_unread
from pathembed.model.graph.recognise import recognise_functions
from pathembed.model.networks.network import Network

# On other types, the engines' operations mean something else than HLO's.
_ONLY_KIND = {"divide": "f", "remainder": "f", "and": "b", "not": "b", "or": "b", "xor": "b"}


def translate(network: Network) -> Node:
    try:
        return optimise(read_graph(network))
    except NotCompilableError:
        raise
    except Exception as error:  # a graph unlike any we know must still be served, as it was saved
        raise NotCompilableError(f"its translation failed with {error!r}") from error


def read_graph(network: Network) -> Node:
    """The network as it was written, less what is constant or repeated."""
    graph = rewrite(read_module(*export_hlo(network)), lambda node, new: None)
    nodes = in_order(graph)
    if not any(node.op == "input" for node in nodes):
        raise NotCompilableError("its output does not depend on its input")
    for node in nodes:
        if node.dtype.kind != _ONLY_KIND.get(node.op, node.dtype.kind):
            raise NotCompilableError(f"it has {node.op} on {node.dtype}, which is not handled")
    return graph


def optimise(graph: Node) -> Node:
    for step in (
        recognise_functions,
        fuse.sink_layout_changes,
        fuse.fuse_attention,
        fuse.sink_layout_changes,
        fuse.fold_into_linear,
        prune_unread,
    ):
        graph = step(graph)
    return graph
