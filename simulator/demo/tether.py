"""The `rtdecode` command, told to stop when its standard input closes.

That happens however the demo ends, even by `kill -9`, and works the same on every system.
"""

import os
import signal
import threading

from rtdecode.cli import main


def _stop_when_closed(tether: int) -> None:
    os.read(tether, 1)
    signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_stop_when_closed, args=(os.dup(0),), daemon=True).start()
    # On Windows, a library that looks at standard input would wait for that read to end.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    main()
