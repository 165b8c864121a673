"""Dense matching of images, shared by the stereo and multi-view cameras."""
