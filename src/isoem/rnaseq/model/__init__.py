"""The fourth stage: the model of a library. It says what each compatibility weighs, and each target's effective length.

protocols/        one module for each kind of library; `protocols/interface.py` says what each must answer
weights.py        a short-read fragment's weight, Q · F · O · B
training.py       explaining the training sample under a model, by EM
assignment.py     weighing all fragments into read classes
strandedness.py, fragment_lengths.py, pre_mrna.py, bias/, coverage/    the model's parts
"""
