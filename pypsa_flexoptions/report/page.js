// Draw each chart once it is shown, for Plotly cannot measure one in a closed section.
function drawShown() {
  for (const source of document.querySelectorAll(".chart > script")) {
    if (source.closest("details:not([open])")) continue;
    const place = source.parentElement;
    const { data, layout } = JSON.parse(source.textContent);
    source.remove();
    Plotly.newPlot(place, data, layout, {
      responsive: true,
      displaylogo: false,
      modeBarButtons: [["toImage", "resetScale2d"]],
    });
  }
}
document.addEventListener("toggle", drawShown, true);
drawShown();
