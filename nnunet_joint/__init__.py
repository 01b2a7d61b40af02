"""Joint tissue and lesion segmentation for nnU-Net. The public interface is listed in documentation/architecture.md."""

# Every Python process imports this module through the start-up hook, so it imports nothing itself.
