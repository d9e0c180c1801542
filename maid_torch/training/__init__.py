"""What a problem file needs: a configuration to extend, and a task to return."""

from maid_torch.training.config import Config
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.image_data import Images, load_images
from maid_torch.training.image_task import image_task
from maid_torch.training.inverse_task import InverseConfig, inverse_task
from maid_torch.training.task import Task
from maid_torch.training.validation import Validation

__all__ = [
    "Config",
    "ImageConfig",
    "Images",
    "InverseConfig",
    "Task",
    "Validation",
    "image_task",
    "inverse_task",
    "load_images",
]
