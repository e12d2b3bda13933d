"""The group level: tables, statistics and harmonisation, from the participants' outputs."""
