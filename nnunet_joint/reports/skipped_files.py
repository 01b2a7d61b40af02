"""unread.csv: the files that may hold a scan and belong to no case, of every batch in a folder of results."""

from contextlib import suppress
from pathlib import Path

from nnunet_joint.errors import InputError
from nnunet_joint.intake.cases import Intake
from nnunet_joint.support.tables import read_table, write_table

_COLUMNS = ("path", "reason")


def update_unread(output: Path, intake: Intake) -> dict[str, str]:
    """Returns each file's reason. There is no table if every file was read."""
    table = output / "unread.csv"
    folder = intake.folder.absolute()
    reasons = {}
    with suppress(InputError):
        rows = (row.cells for row in read_table(table, str, _COLUMNS) if set(_COLUMNS) <= set(row.cells))
        reasons = {row["path"]: row["reason"] for row in rows if not Path(row["path"]).is_relative_to(folder)}
    reasons |= {str(path.absolute()): why for path, why in intake.unread.items()}
    if reasons:
        write_table(table, _COLUMNS, reasons.items())
    else:
        table.unlink(missing_ok=True)
    return reasons
