#!/usr/bin/env python3
"""Write each record of the BAM file IN to OUT, N times under new read names, keeping the order."""

import subprocess

from usage import parser_of

parser = parser_of("IN", "OUT")
parser.add_argument("N", type=int)
arguments = parser.parse_args()
repeat = f'/^@/ {{ print; next }} {{ for (i = 0; i < {arguments.N}; i++) print i "_" $0 }}'
pipeline = 'samtools view -h "$1" | awk "$2" | samtools view -1 -@ 1 -o "$3" -'
subprocess.run(["bash", "-o", "pipefail", "-c", pipeline, "-", arguments.IN, repeat, arguments.OUT], check=True)
