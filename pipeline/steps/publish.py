"""Complete a run's folder: the saved model, and a record that holds the checksum of every file."""

from collections.abc import Mapping

from gerbil.table.model import model_to_json

from ..nightly.keeping import Keeping
from ..record import describe
from ..store.arrays import pack
from ..store.path import StoragePath
from ..workspace import Note, Workspace
from .read import table_of
from .sample import ending

FILES_PER_TASK = 32


def assemble(workspace: Workspace) -> Note:
    products = workspace.products
    files = {name: crc for note in workspace.notes.values() for name, crc in note.get("files", {}).items()}
    listed = list(files.items())
    tasks = [(products.run, dict(listed[at : at + FILES_PER_TASK])) for at in range(0, len(listed), FILES_PER_TASK)]
    list(workspace.cluster().map(verify, tasks))

    def save(name: str, data: bytes) -> None:
        files[f"model/{name}"] = (products.run / "model" / name).write(data, durable=False)

    save("model.json", model_to_json(products.model()).encode())
    if not Keeping.of(workspace.notes["profile"]).refitted:
        save("observed.json", model_to_json(products.observed()).encode())
    save("codebook.json", table_of(workspace).codebook.to_json().encode())
    for chain in range(products.settings.imputations):
        save(f"parameters-{chain + 1}.npz", pack(ending(products, chain).parameters or {}))
    return describe(workspace) | {"files": dict(sorted(files.items()))}


def verify(folder: StoragePath, files: Mapping[str, int]) -> None:
    for name, crc in files.items():
        (folder / name).read(crc=crc)
