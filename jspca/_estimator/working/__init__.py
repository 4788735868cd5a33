"""The working model behind missing cells, wrong cells and the refining step."""
