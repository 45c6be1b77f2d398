"""A text thermometer: announces its blocks, then draws each value until the run ends.

    python zeromq_task.py [PUBLISH CONTROL]

In another Python than rtdecode's, copy the client next to this file with
`rtdecode control client-file`, and import it under that file's name.
"""

import sys

from protocols.client import Client

with Client(*sys.argv[1:]) as client:
    classes = client.wait()["classes"]
    for number in range(6):
        target = classes[number % len(classes)]
        client.mark("block", target, time=12 + 26 * number, duration=16).result(timeout=10)
    print("Ready for the scan.", flush=True)

    for decision in client.decisions():
        feedback = decision["feedback"]
        if feedback and feedback["value"] is not None:
            bar = "#" * round(20 * feedback["value"])
            print(f"{decision['volume']:4} {feedback['target']:>10} |{bar:20}|", flush=True)
