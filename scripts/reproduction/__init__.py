"""The parts of scripts/reproduce_paper.py, one for each study in the paper."""
