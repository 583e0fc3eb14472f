"""The steps from a TensorFlow network to the graph that `emit` writes, in order."""

from model.graph import fuse
from model.graph.build import rewrite
from model.graph.hlo_export import export_hlo
from model.graph.hlo_module import read_module
from model.graph.node import Node
from model.graph.prune import prune_unread
from model.graph.recognise import recognise_functions
from model.network import Network


def read_graph(network: Network) -> Node:
    """The network as it was written, less what is constant or repeated."""
    return rewrite(read_module(*export_hlo(network)), lambda node, new: None)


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
