"""irmjax beside its peers, on the same inputs and under one yardstick."""
