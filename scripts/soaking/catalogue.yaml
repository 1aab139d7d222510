moody:
  command: [./moody.sh]
  ready: ready
  timeout: 20
