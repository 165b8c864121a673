from surfrec.cli import launch

launch()
