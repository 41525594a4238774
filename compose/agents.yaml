# How many made-up customers start: a few, or none if SCENARIO brings its own.
# compose.yaml picks one of these by name, since its variables have no "else".
services:
  made-up:
    deploy:
      replicas: 3
  made-up-beside-scenario:
    deploy:
      replicas: 0
