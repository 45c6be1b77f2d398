"""Feedback and markers over UDP, with nothing but the standard library.

[outputs]
udp = "127.0.0.1:5590"
markers = "127.0.0.1:5591"

python udp_task.py [5590 5591]
"""

import json
import socket
import sys

own_port, marker_port = map(int, sys.argv[1:] or (5590, 5591))

with socket.socket(type=socket.SOCK_DGRAM) as udp:
    udp.bind(("127.0.0.1", own_port))
    print("Ready for the scan.", flush=True)
    while True:
        message = json.loads(udp.recv(65536))
        if message["type"] == "run_start":
            marker = {"kind": "block", "label": message["classes"][0], "time": 12, "duration": 16}
            udp.sendto(json.dumps(marker).encode(), ("127.0.0.1", marker_port))
        elif message["type"] == "reply":
            print("Marker taken." if message["ok"] else message["error"], flush=True)
        elif message["type"] == "decision" and message["feedback"]:
            print(message["volume"], message["feedback"]["value"], flush=True)
        elif message["type"] == "run_end":
            break
