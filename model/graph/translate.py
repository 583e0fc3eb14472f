"""The steps from a TensorFlow network to the graph that `emit` writes, in order."""

from pathembed.model.graph import fuse
from pathembed.model.graph.build import rewrite
from pathembed.model.graph.hlo_export import export_hlo
from pathembed.model.graph.hlo_module import read_module
from pathembed.model.graph.node import Node
from pathembed.model.graph.prune import prune_unread
from pathembed.model.graph.recognise import recognise_functions
from pathembed.model.networks.network import Network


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
