"""What a new scan needs to be like those of a dataset's patients."""

from nnunet_joint.dataset.description import JointDataset, Source, Step


def keeps_skulls(dataset: JointDataset) -> bool:
    return all(source.skull for source in _patients(dataset))


def steps_for(dataset: JointDataset) -> list[Step]:
    steps: list[Step] = ["register"] if keeps_skulls(dataset) else ["strip", "register"]
    if all(source.n4 for source in _patients(dataset)):
        steps.append("n4")
    return steps


def _patients(dataset: JointDataset) -> list[Source]:
    """The sources of lesions, or else all that have scans."""
    sources = list(dataset.joint.sources.values())
    scanned = [source for source in sources if source.modalities]
    return [source for source in scanned if source.role == "lesion"] or scanned or sources
