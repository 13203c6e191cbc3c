"""A GMM and its graphs in the forms that Kaldi's programs read.

Each pdf becomes a phone of one state, so Kaldi needs no tree. Pdf ``p`` has the transition-ids
``2p + 1``, its self-loop, and ``2p + 2``. All transition weights stay in the graphs.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.kernels.cpu.beam_alignment import StateGraph
from asrstruct.search.graph import DecodingGraph
from asrstruct.search.graph_arrays import write_transducer
from asrstruct.search.graph_hmms import WORD


def _bracketed(values: ArrayLike) -> str:
    rows = (" ".join(f"{value:.8g}" for value in row) for row in np.atleast_2d(values).tolist())
    return "[ " + "\n".join(rows) + " ]"


def write_model(path: Path, model: Gmm) -> None:
    """A text model of the used Gaussians. It reads frames after ``model.standardise``."""
    count = model.inventory.num_pdfs
    parts = [
        "<TransitionModel> <Topology> <TopologyEntry> <ForPhones>",
        *map(str, range(1, count + 1)),
        "</ForPhones> <State> 0 <PdfClass> 0 <Transition> 0 0.5 <Transition> 1 0.5 </State>",
        f"<State> 1 </State> </TopologyEntry> </Topology> <Triples> {count}",
        *(f"{pdf + 1} 0 {pdf}" for pdf in range(count)),
        f"</Triples> <LogProbs> {_bracketed([0, *[np.log(0.5)] * 2 * count])} </LogProbs>",
        f"</TransitionModel> <DIMENSION> {model.front_end.dim} <NUMPDFS> {count}",
    ]
    for pdf in range(count):
        used = model.weights[:, pdf] > 0
        weights, means, variances = (
            x[used, pdf].numpy() for x in (model.weights, model.means, model.variances)
        )
        parts += [
            f"<DiagGMM> <WEIGHTS> {_bracketed(weights)}",
            f"<MEANS_INVVARS> {_bracketed(means / variances)}",
            f"<INV_VARS> {_bracketed(1 / variances)} </DiagGMM>",
        ]
    path.write_text("\n".join(parts) + "\n")


def write_transcript_graphs(
    path: Path, graphs: Iterable[tuple[str, StateGraph]], scale: float
) -> None:
    """A text archive of transducers, whose costs are ``scale`` times the HMMs'."""
    with path.open("w") as file:
        for key, (pdfs, initial, final, arcs, targets, weights, *_) in graphs:
            starts = np.flatnonzero(initial > -np.inf)
            sources = np.repeat(np.arange(len(pdfs)), np.diff(arcs))
            steps = [(-1, state, initial[state]) for state in starts]
            steps += zip(sources, targets, weights, strict=True)
            file.write(f"{key} \n")
            for source, target, weight in steps:
                label = 2 * pdfs[target] + 1 + (source != target)
                file.write(f"{source + 1} {target + 1} {label} 0 {-scale * weight:.6f}\n")
            for state in np.flatnonzero(final > -np.inf):
                file.write(f"{state + 1} {-scale * final[state]:.6f}\n")
            file.write("\n")


def write_decoding_graph(path: Path, graph: DecodingGraph) -> None:
    """Only a word's first frame starts one of Kaldi's phones, which guide its determinisation."""
    labels = np.append(0, 2 * graph.labels.pdfs + 1 + (graph.labels.roles == WORD))
    arcs = graph.arrays.arcs.copy()
    arcs["input"] = labels[arcs["input"]]
    write_transducer(path, graph.arrays._replace(arcs=arcs))
