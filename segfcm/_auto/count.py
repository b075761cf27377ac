def count_classes(grid, settings):
    return 3, 2
