# ncp lab ring --catalogue scripts/functions/catalogue.yaml
# ncp agent --name e1 --capacity 8 --interface e1-eth0 --catalogue scripts/functions/catalogue.yaml
#
# A chain can then ask for {"type": "remark", "cpu": 1, "params": {"dscp": 46}}.
remark:
  command: [./remark.py]
  ready: ready

# {"type": "copier", "cpu": 1, "params": {"block": "secret"}}
copier:
  command: [./copier.py]
  mode: wire
  ready: ready

# {"type": "bridge", "cpu": 1}
bridge:
  command: [./bridge.sh]
  mode: wire
  ready: ready
