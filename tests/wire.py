"""C37.118 as Wireshark reads it, and packets for it to read."""

import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import dpkt
import pytest


def write_pcap(path, segments, order=None):
    """One side of a TCP connection, with its segments in any order."""
    starts = [1 + sum(map(len, segments[:k])) for k in range(len(segments))]
    with open(path, "wb") as file:
        writer = dpkt.pcap.Writer(file)
        for at, k in enumerate(order or range(len(segments))):
            tcp = dpkt.tcp.TCP(
                sport=4712, dport=50000, seq=starts[k], flags=dpkt.tcp.TH_ACK, data=segments[k]
            )
            ip = dpkt.ip.IP(src=bytes([127, 0, 0, 1]), dst=bytes([127, 0, 0, 1]), p=6, data=tcp)
            writer.writepkt(dpkt.ethernet.Ethernet(data=ip), ts=at / 100)
    return path


def tshark_frames(path):
    """Each C37.118 frame as Wireshark's XML element."""
    if not shutil.which("tshark"):
        reason = "needs tshark"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    command = ["tshark", "-n", "-r", str(path), "-Y", "synphasor", "-T", "pdml", "-J", "synphasor"]
    tree = ElementTree.fromstring(subprocess.run(command, capture_output=True, check=True).stdout)
    return tree.findall("packet/proto[@name='synphasor']")


def field(frame, name, attribute="show"):
    return frame.find(f".//field[@name='synphasor.{name}']").get(attribute)


def values_of(frame):
    """A data frame's values in the order sent, with phasors as magnitude and degrees."""
    values = []
    for part in frame.iter("field"):
        name, text = part.get("name").removeprefix("synphasor."), part.get("showname", "")
        if part.get("show") == "Flags" or name == "digital_status_word":
            values.append(int(part.get("value"), 16))
        elif name == "phasor":
            values += map(float, re.search(r'", +(\S+)[VA] ∠ *(\S+)°', text).groups())
        elif name == "frequency_deviation_from_nominal":
            values.append(float(re.search(r"actual frequency: (\S+)Hz", text)[1]))
        elif name == "rate_change_frequency":
            values.append(float(re.search(r": (-?[\d.e+-]+)", text)[1]))
        elif name == "actual_frequency_value":
            values.append(float(part.get("show")))
        elif name == "analog_value":
            values.append(float(re.search(r'", +(\S+)', text)[1]))
    return values
