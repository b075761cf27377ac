name: segfcm
display_name: segfcm
contributions:
  commands:
    - id: segfcm.widget
      title: Segment
      python_name: segfcm._napari:Segmenter
  widgets:
    - command: segfcm.widget
      display_name: Segment
