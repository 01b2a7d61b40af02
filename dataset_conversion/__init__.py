"""Other people's datasets to one joint nnU-Net raw dataset. Used through nnUNetJoint_convert."""
