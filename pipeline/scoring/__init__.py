"""From stored runs to scores with intervals. docs/scores.md defines each one."""
