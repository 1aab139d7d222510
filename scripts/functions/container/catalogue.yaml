# sudo scripts/functions/container/build
# sudo ncp lab ring --catalogue scripts/functions/container/catalogue.yaml
#
# A chain can then ask for {"type": "boxed-bridge", "cpu": 1}.
boxed-bridge:
  image: localhost/ncp-bridge
  mode: wire
  ready: ready
