"""Labels that add a term to the Hamiltonian by their name, as ``CAP_x`` does on the mode x."""

from collections.abc import Container

from tnflow.interop.mctdh.symbols import Symbols
from tnflow.interop.mctdh.tables import TableReader


def add_labelled_terms(
    reader: TableReader, symbols: Symbols, modes: Container[str], input_file: str | None
) -> None:
    """Add each label ``name_<mode>`` on its mode, unless the table uses it already."""
    labels = symbols.labels.entries
    for label in [label for label in labels if not symbols.is_used(label)]:
        line = labels[label]
        # Both the name and the mode may have underscores of their own.
        named = [label[at + 1 :] for at, sign in enumerate(label) if sign == "_"]
        named = [mode for mode in named if mode in modes]
        if len(named) > 1:
            raise line.error(label, f"could act on {named[0]} or on {named[1]}; rename one")
        for mode in named:
            reader.add_term(mode, label, line)
            if line.file != input_file:
                line.warn(
                    label, f"is in no term, but its name adds it to the Hamiltonian on {mode}"
                )


def warn_of_idle_labels(symbols: Symbols, input_file: str | None) -> None:
    """Point out labels that seem meant to add a term, but whose name has no mode."""
    for label, line in symbols.labels.entries.items():
        if symbols.is_used(label):
            continue
        # Operator files often keep labels for terms that are commented out.
        is_altered, has_suffix = line.file == input_file, "_" in label
        if "cap[" in line.text.lower().replace(" ", "") and (is_altered or has_suffix):
            line.warn(label, "absorbs nothing: it is in no term, and its name is not name_<mode>")
        elif is_altered and has_suffix:
            line.warn(label, "has no effect: it is in no term, and its name is not name_<mode>")
