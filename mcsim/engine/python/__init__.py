"""The back end that calls Python designs and estimators, one replication at a time."""
