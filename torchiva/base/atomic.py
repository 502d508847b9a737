"""Replace a file in one step."""

import os
import uuid
from pathlib import Path


def write_atomically(path: Path, content: bytes, draft_folder: Path | None = None) -> None:
    """Write ``content`` so that ``path`` is at all times the old file or the whole new one.

    The draft is a hidden file beside ``path``, or in ``draft_folder`` on the same file system.
    An `OSError` names ``path``, not the draft.
    """
    draft = (draft_folder or path.parent) / f".{uuid.uuid4().hex}.part"
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()
