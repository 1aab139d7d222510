graph [
  Network "Islands"
  Note "Made up, in the style of the Topology Zoo [with its quirks] # all of them"
  node [
    id 0
    label "Tórshavn"
    Longitude 0
    Latitude 0
  ]
  node [
    id 1
    label "None"
    hyperedge 1
  ]
  node [
    id 2
    label "R&amp;D"
    Longitude 9.0
    Latitude 0
  ]
  node [
    id 5
    label "None"
  ]
  node [
    id 10
    label ""
  ]
  edge [
    source 0
    target 2
    LinkSpeed "2.5"
    LinkLabel "2.5 Gbps"
    LinkSpeedUnits "G"
    LinkSpeedRaw 2500000000.0
  ]
  edge [
    source 0
    target 2
    LinkType "OC-3"
    LinkLabel "OC-3c"
    LinkNote "c"
  ]
  edge [
    source 0
    target 1
    LinkLabel "34-155 Mbit/s"
  ]
  edge [
    source 1
    target 1
  ]
  edge [
    source 2
    target 5
    id "e4"
    LinkLabel "Dark Blue"
  ]
]
